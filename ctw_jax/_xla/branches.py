"""A branch that is skipped under `vmap` too, where no member of the batch takes it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from ctw_jax._xla.meshes import on_one_cpu
from ctw_jax._xla.transforms import batch_axes, with_rules

PyTree = Any
Branch = Callable[..., PyTree]


def cond(condition: Array, costly: Branch, cheap: Branch, *args: PyTree) -> PyTree:
    """Like `lax.cond`, for branches that close over nothing and are safe to run either way."""

    def both(condition: Array, *args: PyTree) -> PyTree:
        choose = functools.partial(lax.select, condition)
        return jax.tree.map(choose, costly(*args), cheap(*args))

    def one(condition: Array, *args: PyTree) -> PyTree:
        return lax.cond(condition, costly, cheap, *args)

    def vmap_rule(size: int, batched: PyTree, condition: Array, *args: PyTree) -> PyTree:
        mapped = functools.partial(jax.vmap, in_axes=batch_axes(tuple(batched)), axis_size=size)
        all_cheap = mapped(lambda _, *args: cheap(*args))
        return cond(condition.any(), mapped(both), all_cheap, condition, *args)

    # Elsewhere, a branch would make a device wait for the host or for the other devices.
    if not on_one_cpu():
        return both(condition, *args)
    return with_rules(one, both, vmap_rule)(condition, *args)
