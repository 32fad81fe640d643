"""The state of a model, as it passes between calls and into checkpoints.

Pickled estimators name `ModelState` and `Layout` by this module's path.
"""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from ctw_jax._numerics.printing import array_type, brief
from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule.row import Parts
from ctw_jax.models.rule.terms.inherited import Inherited
from ctw_jax.models.storage import opening, slots


class ModelState(Frozen):
    """All that a `regressor` or a `classifier` has learned, as an immutable pytree of arrays.

    `storage/slots.py` has the format.

    Attributes:
      splits: the table of the trees' splits.
      nodes: that of their bettors.
      quantiles: that of the quantiles' bettors, if there are any.
      labels: that of the labels, if there are any.
      sample: some of the rows, for `explain`.
      packed: most other arrays of the parts, end to end.
      added: the rest, by their paths.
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
    added: dict[str, Array]
    counters: Array
    inherited: Inherited | None
    layout: Layout = static()

    @classmethod
    def of(cls, parts: Parts, names: Array, counters: Array, layout: Layout) -> "ModelState":
        """Packs the parts."""
        return cls(**slots.fields(parts, names), counters=counters, layout=layout)

    def parts(self) -> Parts:
        """Unpacks the parts."""
        arrays = self.loose_arrays() | slots.unpacked(self.layout, self.packed)
        parts = slots.with_arrays(slots.shapes(self.layout, self.packed.dtype), arrays)
        if self.inherited is None:
            return parts
        return parts.replace(terms=parts.terms | {"inherited": self.inherited})

    def with_parts(self, parts: Parts) -> "ModelState":
        """Returns the state with other parts."""
        names = self.packed[slots.names_slot(self.layout)]
        return self.of(parts, names, self.counters, self.layout)

    def loose_arrays(self) -> dict[str, Array]:
        """Returns the arrays that are kept outside the vector, by their paths in the parts."""
        tables = {path: getattr(self, name) for name, path in slots.TABLES.items()}
        return {path: table for path, table in tables.items() if table is not None} | self.added

    def with_arrays(self, arrays: dict[str, Array]) -> "ModelState":
        """Undoes `loose_arrays`."""
        tables = {name: arrays.get(path) for name, path in slots.TABLES.items()}
        return self.replace(**tables, added={path: arrays[path] for path in self.added})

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
        state = self.replace(**opening.opened(self.layout, arrays))
        found, wanted = _types(state), _types(self)
        for name in wanted:
            if found[name] != wanted[name]:
                raise ValueError(
                    f"the stored {name} is {found[name]}, but {self.kind} has {wanted[name]}"
                )
        return state

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(opening.opened(fields["layout"], fields), layout=fields["layout"])

    def __repr__(self) -> str:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self))
        counters = ("skipped", "bad_labels", "wild")
        counts = ", ".join(f"{name}={brief(getattr(self, name))}" for name in counters)
        return (
            f"ModelState({self.kind}, features={self.layout.features}, <{size:,} bytes>, {counts})"
        )


def _types(state: ModelState) -> dict[str, str]:
    fields = {name: getattr(state, name) for name in (*slots.TABLES, "packed", "counters")}
    return {name: array_type(array) for name, array in (fields | state.added).items()}
