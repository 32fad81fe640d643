"""Lets a fast form of a function work under `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

PyTree = Any


def with_rules(
    fast: Callable[..., PyTree], plain: Callable[..., PyTree], vmap_rule: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Returns `fast`, with rules for the transformations that it cannot go through itself.

    Under `vmap` the result is `vmap_rule(size, batched, *args)`. Its derivatives are those of
    `plain`, which must compute the same values.
    """
    batchable = custom_vmap(fast)

    @batchable.def_vmap
    def _(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        outputs = vmap_rule(size, batched, *args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def jvp_rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {
            i: tangent
            for i, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }

        def of_moving(values: dict[int, Array]) -> PyTree:
            merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            return plain(*jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    differentiable = jax.custom_jvp(lambda *args: batchable(*args))
    differentiable.defjvp(jvp_rule, symbolic_zeros=True)
    return differentiable


def without_closure(
    function: Callable[..., PyTree], *args: PyTree
) -> tuple[Callable[..., PyTree], list[Array], ClosedJaxpr]:
    """Traces `function`, so that `with_rules` can see the tracers that it closes over.

    Returns:
      A function of those arrays and of arguments like `args`, the arrays, and the traced program.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def opened(consts: list[Array], *args: PyTree) -> PyTree:
        outputs = jaxpr_as_fun(ClosedJaxpr(jaxpr, consts))(*jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return opened, traced.consts, traced


def batch_axes(batched: PyTree) -> PyTree:
    """Turns the flags that a rule for `vmap` gets into `in_axes`."""
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def member_by_member(
    function: Callable[..., PyTree], size: int, batched: PyTree, *args: PyTree
) -> PyTree:
    """A rule for `vmap` that calls `function` for one member of the batch after another."""

    def member(i: Array) -> PyTree:
        return function(*jax.tree.map(lambda flag, x: x[i] if flag else x, tuple(batched), args))

    return jax.lax.map(member, jax.numpy.arange(size))
