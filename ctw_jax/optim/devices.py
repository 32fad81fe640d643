"""Whole-array quantities for parameters that are split over devices.

Under `jit` alone, JAX combines the parts of an array by itself. Inside `shard_map` a function sees
only its own part, and has to ask for the others. Each function here takes `replicated`, a value
that all holders of one model share, such as the step count. Mesh axes along which that value varies
hold separate models, and are left alone. Outside `shard_map` nothing is exchanged.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.pytrees import PyTree

_GOLDEN_RATIO = (math.sqrt(5) + 1) / 2


def mean(tree: PyTree, replicated: Array) -> PyTree:
    """Each leaf's mean over the devices that hold parts of the array which it describes."""
    return jax.tree.map(
        lambda x: lax.pmean(x, axes) if (axes := _split_axes(x, replicated)) else x, tree
    )


def minimum(value: Array, replicated: Array) -> Array:
    """The least `value` of the devices that hold parts of the array which it describes."""
    return lax.pmin(value, axes) if (axes := _split_axes(value, replicated)) else value


def total_count(count: Array, replicated: Array) -> Array:
    """The sum of an array's int32 count over all its parts."""
    return lax.psum(count, axes) if (axes := _split_axes(count, replicated)) else count


def whole_size(array: Array, replicated: Array) -> int:
    """The number of values in all parts of `array`, and at least 1 so that it can divide."""
    return max(array.size * _device_count(_split_axes(array, replicated)), 1)


def sample(array: Array, count: int) -> Array:
    """`count` values from all over `array`, without bringing a sharded array onto one device.

    A smaller array gives all its values, and then zeros.
    """
    if not array.size:
        return jnp.zeros(count, array.dtype)
    # An even stride could fall on one column of a matrix, which this sequence does not.
    spread = np.sort((np.arange(count) * _GOLDEN_RATIO % 1 * array.size).astype(np.int64))
    places = spread if array.size > count else np.arange(array.size)
    array = jnp.atleast_1d(array)
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if jax.typeof(array).sharding.mesh.explicit_axes:
        options["out_sharding"] = jax.P()
    values = array.at[np.unravel_index(places, array.shape)].get(**options)
    return jnp.pad(values, (0, count - len(places)))


def all_rows(table: Array, rows: int, replicated: Array) -> Array:
    """A table with all its `rows`, if a `shard_map` has split it like the parameters."""
    if len(table) == rows:
        return table
    axes = _split_axes(table, replicated)
    if len(table) * _device_count(axes) != rows:
        raise ValueError(
            f"an array of the state's statistics has {len(table)} of its {rows} rows; "
            "under shard_map, give them the replicated spec P()"
        )
    blank = jnp.tile(jnp.zeros_like(table), (rows // len(table), 1))
    first = lax.axis_index(axes) * len(table)
    return lax.psum(lax.dynamic_update_slice_in_dim(blank, table, first, 0), axes)


def own_rows(table: Array, like: Array, replicated: Array) -> Array:
    """Undoes `all_rows`, where `like` is the table that was given to it."""
    if len(table) == len(like):
        return table
    first = lax.axis_index(_split_axes(like, replicated)) * len(like)
    return lax.dynamic_slice_in_dim(table, first, len(like))


def _split_axes(value: Array, replicated: Array) -> tuple[str, ...]:
    varying = _varying_axes(value) - _varying_axes(replicated)
    return tuple(axis for axis in jax.sharding.get_abstract_mesh().axis_names if axis in varying)


def _device_count(axes: tuple[str, ...]) -> int:
    return math.prod(map(lax.axis_size, axes))


def _varying_axes(value: Array) -> frozenset[str]:
    kind = jax.typeof(value)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
