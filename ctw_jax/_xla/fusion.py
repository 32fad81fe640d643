"""Plain operations, in the forms that XLA compiles and runs fastest."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._xla.meshes import on_cpu, on_one_cpu

# On a CPU, XLA adds up several arrays in one pass, but one value at a time. If it is asked to add
# only a few short rows, it uses vector instructions. So a long array is folded in that way, a chunk
# at a time, which keeps the partial sums small.
_CHUNK = 256, 8, 8


def totals(terms: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """The sum of each of `terms(*arrays)`, for an elementwise function of like-shaped arrays."""
    plain, mesh = terms(*arrays), jax.typeof(arrays[0]).sharding.mesh
    # One sum is quick as it is, and XLA would gather sharded arrays for a joint reduction.
    if len(plain) == 1 or not on_cpu() or mesh.size > 1:
        return [term.sum(dtype=term.dtype) for term in plain]
    if mesh.empty and not on_one_cpu():  # It may yet be sharded, most likely along its first axis.
        return [rows.sum() for rows in add_up(plain, tuple(range(1, arrays[0].ndim)))]
    length = math.prod(_CHUNK)
    chunks, rest = divmod(arrays[0].size, length)
    if not chunks:
        return add_up(plain, tuple(range(arrays[0].ndim)))
    flat = [array.ravel() for array in arrays]

    def add_chunk(number: Array, sums: Array) -> Array:
        own = (lax.dynamic_slice_in_dim(x, number * length, length).reshape(_CHUNK) for x in flat)
        return sums + jnp.stack(add_up(terms(*own), (1,)))

    zeros = jnp.zeros((len(plain), _CHUNK[0], _CHUNK[2]), plain[0].dtype)
    sums = lax.fori_loop(0, chunks, add_chunk, zeros).sum((1, 2))
    if rest:
        sums += jnp.stack(add_up(terms(*(x[-rest:] for x in flat)), (0,)))
    return list(sums)


def column_numbers(columns: int, step: Array) -> list[Array]:
    """The numbers 0, 1, ... of a table's columns, in a form that is not known while compiling.

    XLA compiles identical kernels only once, and a constant column in each would make the kernels
    of like-shaped arrays differ. It does not copy a remainder into the kernels that use it.
    """
    numbers = [lax.max(~step, np.int32(-1))]  # This is -1, as a step is never negative.
    for _ in range(columns):
        numbers.append(lax.rem(lax.add(numbers[-1], np.int32(1)), np.int32(columns + 1)))
    return numbers[1:]


def column(table: Array, number: Array) -> Array:
    """`table[..., number]` for one of the `column_numbers`."""
    return lax.dynamic_index_in_dim(
        table, number, table.ndim - 1, keepdims=False, allow_negative_indices=False
    )


def columns(tables: Any, step: Array) -> list[Any]:
    """Splits a pytree of floats along their last axis, with the same kernels for every column."""
    tables = once(tables, step)
    count = jax.tree.leaves(tables)[0].shape[-1]
    return [_column_of_each(tables, number) for number in column_numbers(count, step)]


@jax.jit
def _column_of_each(tables: Any, number: Array) -> Any:
    return jax.tree.map(lambda table: column(table, number), tables)


def bits(array: Array) -> Array:
    """The bit patterns of `array` in float32, as unsigned integers."""
    return lax.bitcast_convert_type(array.astype(jnp.float32), jnp.uint32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def add_up(terms: list[Array], axes: tuple[int, ...]) -> list[Array]:
    """The sums of like-shaped arrays of floats along `axes`, in one pass."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), axes)


@add_up.defjvp
def _(axes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    # JAX cannot differentiate a joint reduction in which some of the terms are constant.
    return [term.sum(axes) for term in primals[0]], [term.sum(axes) for term in tangents[0]]


def once(tree: Any, step: Array) -> Any:
    """A pytree of floats and booleans that XLA computes once, and not in each kernel that reads it.

    XLA keeps the result of a division, so this divides by an array of ones that it cannot
    recognize while compiling. `step` is any number that is not negative.
    """

    def divided(leaf: Array) -> Array:
        floats = leaf.astype(np.float64 if leaf.dtype == np.float64 else np.float32)
        ones = jnp.where(floats > 0, (step >= 0).astype(floats.dtype), 1)
        return (floats / ones).astype(leaf.dtype)

    return jax.tree.map(divided, tree)
