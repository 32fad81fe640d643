"""The state of a model, as it passes between calls and into checkpoints.

Pickled estimators name `ModelState` and `Layout` by this module's path.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import array_type, brief
from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax.models import migration, stored
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule import Parts


class ModelState(Frozen):
    """All that a `regressor` or a `classifier` has learned, as an immutable pytree of arrays.

    `stored.py` has the format.

    Attributes:
      splits: the table of the trees' splits.
      nodes: that of their bettors.
      quantiles: that of the quantiles' bettors, if there are any.
      labels: that of the labels, if there are any.
      sample: some of the rows, for `explain`.
      packed: all other arrays of the parts, end to end.
      counters: `skipped`, `bad_labels` and `wild`.
      inherited: what the state had learned in the first layout, if it comes from that.
      layout: the model's structure.
    """

    splits: Array
    nodes: Array
    quantiles: Array | None
    labels: Array | None
    sample: Array
    packed: Array
    counters: Array
    inherited: migration.Inherited | None
    layout: Layout = static()

    @classmethod
    def of(cls, parts: Parts, names: Array, counters: Array, layout: Layout) -> "ModelState":
        """Packs the parts."""
        tables: dict[str, Any] = dict.fromkeys(stored.TABLES) | stored.tables(parts)
        packed = stored.packed(parts, names)
        return cls(
            **tables, packed=packed, counters=counters, inherited=parts.inherited, layout=layout
        )

    def parts(self) -> Parts:
        """Unpacks the parts."""
        tables = {name: getattr(self, name) for name in stored.TABLES}
        return stored.unpacked(self.layout, self.packed, tables).replace(inherited=self.inherited)

    def with_parts(self, parts: Parts) -> "ModelState":
        """Returns the state with other parts."""
        names = self.packed[stored.names_slot(self.layout)]
        return self.of(parts, names, self.counters, self.layout)

    @property
    def skipped(self) -> Array:
        """How many rows were not learned from because their target was NaN."""
        return self.counters[..., 0]

    @property
    def bad_labels(self) -> Array:
        """How many rows were left out for a target, a code or a weight that was out of range."""
        return self.counters[..., 1]

    @property
    def wild(self) -> Array:
        """How many targets were so far beyond all others that they were taken for slips."""
        return self.counters[..., 2]

    @property
    def kind(self) -> str:
        """Names the model. Checkpoints record it, so it must not change."""
        return self.layout.spell()

    def restored(self, arrays: Mapping[str, Any]) -> "ModelState":
        """Returns the state that `arrays` hold, in whichever layout a release stored them.

        `load` does this by itself. With Orbax, restore the arrays with no target, and pass them to
        this method of a fresh state of the same model.

        Args:
          arrays: a mapping from the names of a state's fields to their arrays.

        Raises:
          ValueError: if they are not those of a state like this one.
        """
        if "sample" not in arrays:
            return self._checked(_upgraded(self.layout, arrays))
        if (version := int(np.max(arrays["packed"][..., 0]))) != stored.VERSION:
            raise ValueError(f"the state has the layout {version}; upgrade ctw_jax to open it")
        fields = {name: arrays.get(name) for name in (*stored.TABLES, "packed", "counters")}
        old = arrays.get("inherited")
        return self._checked(self.replace(**fields, inherited=old and migration.Inherited(**old)))

    def _checked(self, other: "ModelState") -> "ModelState":
        for name in (*stored.TABLES, "packed", "counters"):
            found, wanted = (array_type(getattr(state, name)) for state in (other, self))
            if found != wanted:
                raise ValueError(f"the stored {name} is {found}, but {self.kind} has {wanted}")
        return other

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "sample" not in fields:
            fields = vars(jax.device_get(_upgraded(fields["layout"], fields)))
        vars(self).update(fields)

    def __repr__(self) -> str:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self))
        counters = ("skipped", "bad_labels", "wild")
        counts = ", ".join(f"{name}={brief(getattr(self, name))}" for name in counters)
        return (
            f"ModelState({self.kind}, features={self.layout.features}, <{size:,} bytes>, {counts})"
        )


def _upgraded(layout: Layout, arrays: Mapping[str, Any]) -> ModelState:
    """Converts a state of the first layout, or a batch of them."""

    def upgrade(old: dict[str, Array]) -> ModelState:
        if old["packed"].ndim > 1:
            return jax.vmap(upgrade)(old)
        return ModelState.of(*migration.upgraded(layout, **old), layout)

    old = migration.checked(layout, arrays)
    with jax.enable_x64(old["packed"].dtype == np.float64):
        return jax.jit(upgrade)(old)
