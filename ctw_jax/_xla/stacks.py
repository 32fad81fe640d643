"""Stacks a model's short arrays of one kind, so that XLA compiles one set of kernels for them all.

Compiling and starting kernels for each of them would take much longer than copying them. A stack
is sharded as its arrays are, and it changes nothing but the order in which sums are rounded.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._xla import fusion

PyTree = Any

SHORT = 2**14  # An array of at most this many values is worth stacking with others.


def measure(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """Applies `function` to each leaf of the `trees`, and stacks its results in their order."""
    places, results = zip(*((g, _mapped(function, *x)) for g, x in _stacks(trees)), strict=True)
    order = np.argsort(np.concatenate(places))
    with jax.numpy_dtype_promotion("standard"):  # The leaves may differ in their precision.
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *results)


def apply(
    function: Callable[..., list[Array]], table: PyTree, step: Array, *trees: PyTree
) -> list[PyTree]:
    """Returns a tree for each array that `function(entries, step, *leaves)` gives for a leaf.

    The arrays of `table` have an entry for each leaf. `step` is a count that is traced.
    """
    (rows, layout), structure = jax.tree.flatten(table), jax.tree.structure(trees[0])
    whole, numbers = jnp.stack(rows), fusion.column_numbers(len(rows[0]), step)
    results = {}
    for group, arrays in _stacks(trees):
        places = numbers[group[0]] + np.subtract(group, group[0], dtype=np.int32)
        stacks = _applied(function, layout, whole, places, step, *arrays)
        if len(group) == 1:
            results[group[0]] = [stack[0] for stack in stacks]
            continue
        results.update((i, _pick(stacks, numbers[k])) for k, i in enumerate(group))
    columns = zip(*(results[i] for i in sorted(results)), strict=True)
    return [jax.tree.unflatten(structure, column) for column in columns]


def unstack(stack: Array, step: Array) -> list[Array]:
    """The arrays of a stack, each read by the same kernel. `step` is a count that is traced."""
    if len(stack) == 1:
        return [stack[0]]
    return [_pick([stack], k)[0] for k in fusion.column_numbers(len(stack), step)]


def groups(arrays: Sequence[Array], kinds: Sequence[Hashable]) -> list[list[int]]:
    """The places of the short `arrays` of each kind, and of each other array by itself."""
    places: dict[Hashable, list[int]] = {}
    for i, (array, kind) in enumerate(zip(arrays, kinds, strict=True)):
        places.setdefault(kind if array.size <= SHORT else i, []).append(i)
    return list(places.values())


def _stacks(trees: tuple[PyTree, ...]) -> Iterator[tuple[list[int], list[Array]]]:
    """Yields the places of each group of leaves, and its stack from each tree."""
    leaves = list(map(jax.tree.leaves, trees))
    kinds = [tuple(map(jax.typeof, own)) for own in zip(*leaves, strict=True)]
    for group in groups(leaves[0], kinds):
        yield group, [jnp.stack([own[i] for i in group]) for own in leaves]


# These are jitted so that stacks of one shape are traced only once.
@functools.partial(jax.jit, static_argnums=0)
def _mapped(function: Callable[..., PyTree], *stacks: Array) -> PyTree:
    return jax.vmap(function)(*stacks)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _applied(
    function: Callable[..., PyTree],
    layout: Any,
    table: Array,
    places: Array,
    step: Array,
    *stacks: Array,
) -> PyTree:
    def one(place: Array, *leaves: Array) -> PyTree:
        return function(layout.unflatten(fusion.column(table, place)), step, *leaves)

    if len(places) == 1:  # A single entry is a plain slice, which is quicker than a gather.
        return [x[None] for x in one(places[0], *(stack[0] for stack in stacks))]
    return jax.vmap(one)(places, *stacks)


@jax.jit
def _pick(stacks: list[Array], number: Array) -> list[Array]:
    options: dict[str, Any] = {"keepdims": False, "allow_negative_indices": False}
    return [lax.dynamic_index_in_dim(stack, number, **options) for stack in stacks]
