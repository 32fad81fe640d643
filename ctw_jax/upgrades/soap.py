"""Converts a stored state of `ctw_soap` from the layout in which it had no blocks and no stacks.

In that layout every array was folded into one matrix, and no side above 512 was rotated. An array
that is laid out as it was keeps all that it had. Any other has its moments rotated back, and gets
Adam's direction until its bases are next renewed.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim.rate_free.layers import folded
from ctw_jax.optim.rate_free.matrices import (
    WIDEST,
    Layout,
    Matrices,
    Sides,
    joined,
    layouts,
    rotated,
)
from ctw_jax.optim.rate_free.soap import SoapState
from ctw_jax.optim.rate_free.state import MARK, MARK_ROW, RateFreeState

FIRST_WIDEST = 512


def in_blocks(stored: RateFreeState, like: RateFreeState) -> RateFreeState:
    """`stored` in the layout of `like`, if it is a state of `ctw_soap` from before blocks."""
    if not isinstance(like.base, SoapState) or np.any(stored.table[..., MARK_ROW, :] == MARK):
        return stored
    if jax.tree.map(np.shape, stored.mean) != jax.tree.map(np.shape, like.mean):
        return stored
    base = _upgraded(stored.base)
    return stored._replace(base=base) if base.bases.shape == like.base.bases.shape else stored


def _upgraded(state: SoapState) -> SoapState:
    """The same state in the layout that `ctw_soap` has by default, if it has the first."""
    if state.bases.ndim > 1:
        return jax.vmap(_upgraded)(state)
    count, mu, nu = jax.tree.map(jnp.asarray, state.moments)
    old_plan = [_first_layout(leaf) for leaf in jax.tree.leaves(mu)]
    new_plan = layouts(mu, WIDEST, None)
    changed = [was != now for was, now in zip(old_plan, new_plan, strict=True)]
    old, new = Matrices(old_plan, mu, count), Matrices(new_plan, mu, count)
    if old.size != len(state.bases) or not any(changed):
        return state

    def rotated_back(moment: PyTree, power: int) -> PyTree:
        inverses = {side: basis.mT**power for side, basis in old.sides(state.bases).items()}
        plain = old.unstacked(rotated(old.stacked(moment), inverses), moment)
        choices = zip(changed, jax.tree.leaves(plain), jax.tree.leaves(moment), strict=True)
        leaves = [back if is_changed else kept for is_changed, back, kept in choices]
        return jax.tree.unflatten(jax.tree.structure(moment), leaves)

    def carried(flat: Array, diagonal: float) -> Array:
        sides = _carried(old.sides(flat), new, changed, diagonal)
        return joined(sides).astype(flat.dtype) if sides else jnp.zeros(1, flat.dtype)

    moments = state.moments._replace(mu=rotated_back(mu, 1), nu=rotated_back(nu, 2))
    return SoapState(moments, carried(state.covariances, 0.0), carried(state.bases, 1.0))


def _first_layout(leaf: Array) -> Layout:
    rows, columns = folded(leaf.shape)
    is_matrix = leaf.ndim > 1
    widths = [side if is_matrix and side <= FIRST_WIDEST else 1 for side in (rows, columns)]
    return Layout((1, rows, columns), (widths[0], widths[1]))


def _carried(old: Sides, new: Matrices, changed: Sequence[bool], diagonal: float) -> Sides:
    """The `new` sides, from the `old` ones. Those of a changed leaf are diagonal matrices."""
    kept = {
        (place, axis): squares[k]
        for (group, axis), squares in old.items()
        for k, place in enumerate(group)
    }
    sides = {}
    for (group, axis), shape in new.squares.items():
        if changed[group[0]]:
            sides[group, axis] = jnp.broadcast_to(diagonal * jnp.eye(shape[-1]), shape)
        else:
            sides[group, axis] = jnp.stack([kept[place, axis] for place in group])
    return sides
