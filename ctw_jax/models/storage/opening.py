"""Opens the stored fields of a state, whichever release wrote them."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax.models.layout import Layout
from ctw_jax.models.rule import row
from ctw_jax.models.rule.terms.inherited import Inherited
from ctw_jax.models.storage import first_layout, slots


def opened(layout: Layout, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the fields of the state that goes on from the `stored` ones.

    Raises:
      ValueError: if they are another model's, or a later release's.
    """
    if "packed" not in stored:
        raise ValueError(f"a model's state has an array named packed, but these are {list(stored)}")
    if "sample" not in stored:
        return jax.device_get(_upgraded(layout, stored))

    version = int(np.max(stored["packed"][..., 0]))
    if not slots.SAME_SLOTS <= version <= slots.VERSION:
        raise ValueError(f"the state has the layout {version}; upgrade ctw_jax to open it")

    added = _completed(layout, stored.get("added", {}), stored["packed"])
    if np.any(np.asarray(added["signature"]) != row.signature(layout)):
        raise ValueError(
            f"the state is of another model than {layout.spell()} on {layout.features} features"
        )

    fields = {name: stored.get(name) for name in (*slots.TABLES, "packed", "counters", "inherited")}
    if isinstance(fields["inherited"], Mapping):
        fields["inherited"] = Inherited(**fields["inherited"])
    return fields | {"added": added}


def _completed(layout: Layout, added: Mapping[str, Any], packed: Any) -> dict[str, Any]:
    """Starts empty whatever the model has gained since the arrays `added` were stored."""
    with jax.enable_x64(packed.dtype == np.float64):
        wanted = slots.added(slots.shapes(layout, packed.dtype)).keys()
        if unknown := added.keys() - wanted:
            raise ValueError(
                f"the state has {min(unknown)}, which {layout.spell()} has not; it is of another "
                "model, or of a later release of ctw_jax"
            )
        missing = wanted - added.keys()
        empty = jax.device_get(_empty(layout, packed.dtype)) if missing else {}
    batch = packed.shape[:-1]
    started = {path: np.broadcast_to(empty[path], batch + empty[path].shape) for path in missing}
    return {**added, **jax.tree.map(np.array, started)}


@functools.partial(jax.jit, static_argnames=["layout", "dtype"])
def _empty(layout: Layout, dtype: np.dtype) -> dict[str, Array]:
    return slots.added(row.start(layout, jnp.uint32(0), dtype))


def _upgraded(layout: Layout, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Converts a state of the first layout, or a batch of them."""

    def upgrade(old: dict[str, Array]) -> dict[str, Any]:
        if old["packed"].ndim > 1:
            return jax.vmap(upgrade)(old)
        parts, names, counters = first_layout.upgraded(layout, **old)
        return slots.fields(parts, names) | {"counters": counters}

    old = first_layout.checked(layout, stored)
    with jax.enable_x64(old["packed"].dtype == np.float64):
        return jax.jit(upgrade)(old)
