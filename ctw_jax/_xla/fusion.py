"""Plain operations, in the forms that XLA compiles and runs fastest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._xla.meshes import on_one_device

# XLA adds up several arrays in one pass, but one value at a time. If it is asked to add only a few
# short rows, it uses vector instructions and threads. So long arrays are first folded in that way.
_FOLD_ROWS, _FOLD_COLUMNS = 8, 8
_LONG = 2**15  # Below this size, a fold saves less time than it takes to compile.


def totals(terms: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """The sum of each of `terms(*arrays)`, for an elementwise function of like-shaped arrays."""
    # One sum is quick as it is, and XLA would gather sharded arrays for a joint reduction.
    if len(plain := terms(*arrays)) == 1 or not on_one_device(arrays[0]):
        return [term.sum(dtype=term.dtype) for term in plain]
    size = arrays[0].size
    if size < _LONG:
        return add_up(plain, tuple(range(arrays[0].ndim)))
    end = size - size % (_FOLD_ROWS * _FOLD_COLUMNS)
    blocks = [array.ravel()[:end].reshape(-1, _FOLD_ROWS, _FOLD_COLUMNS) for array in arrays]
    sums = totals(lambda *folded: list(folded), *add_up(terms(*blocks), (1,)))
    if end == size:
        return sums
    return list(map(lax.add, sums, totals(terms, *(array.ravel()[end:] for array in arrays))))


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
