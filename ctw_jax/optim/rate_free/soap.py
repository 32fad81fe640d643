"""The direction of `ctw_soap`: Adam in the eigenbasis of each matrix's gradients.

This is the method of Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam",
https://arxiv.org/abs/2409.11321. A matrix with the gradient G keeps the running means of G G' and
of G' G, and their eigenvectors L and R. Adam then runs on L' G R, where the coordinates are nearly
uncorrelated, and its direction is rotated back. The eigenvectors are renewed only now and then.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio, working_dtype
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla.eigenvectors import eigenvectors
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax.optim.arguments import Mask, finite
from ctw_jax.optim.rate_free import adam
from ctw_jax.optim.rate_free.matrices import (
    WIDEST,
    Layout,
    Matrices,
    Stacks,
    in_blocks,
    joined,
    layouts,
    rotated,
)

B2 = 0.99  # The second moment fades faster than that of `ctw_adam`, as its basis moves.
# The bases are renewed when the number of steps has grown by this share, or after so many steps.
GROWTH, LONGEST_WAIT = 1 / 8, 64
SAMPLES = 8  # The covariances see at most this many gradients between two renewals,
FADING = 0.98  # and they keep this share of themselves at each.
FLOOR = 1e-4  # A rotated gradient below this share of its matrix's norm may be rounding error.
# The bases may have so many numbers for each weight, or so many in all if that is more.
MOST_BASES, SMALL_BASES = 16, 2**28


class SoapState(NamedTuple):
    """The state of the direction. Its fields and their order within are a stored format.

    Attributes:
      moments: Adam's, in the rotated coordinates.
      covariances: those of all rotated blocks, end to end, in the order of `Matrices`.
      bases: their eigenvectors, in the same order. The first step sets them.
    """

    moments: optax.ScaleByAdamState
    covariances: Array
    bases: Array


def init(
    params: PyTree, mu_dtype: Any = None, *, widest: int = WIDEST, stacked: Mask = None
) -> SoapState:
    """Returns a state of zeros. The keywords are those of `ctw_soap`."""
    matrices = Matrices(layouts(params, widest, stacked), params, jnp.int32(0))
    size, dtype = matrices.size, working_dtype(params)
    weights = sum(leaf.size for leaf in jax.tree.leaves(params))
    if size > max(MOST_BASES * weights, SMALL_BASES):
        raise ValueError(
            f"with widest={widest}, the covariances and the bases of {weights:,} weights would "
            f"take {2 * size * dtype.itemsize / 2**30:,.1f} GiB; lower it, or leave it out"
        )
    return SoapState(adam.init(params, mu_dtype), jnp.zeros(size, dtype), jnp.zeros(size, dtype))


def update(
    grads: PyTree,
    state: SoapState,
    params: PyTree = None,
    *,
    widest: int = WIDEST,
    stacked: Mask = None,
) -> tuple[PyTree, SoapState]:
    """Returns the direction, which points uphill, and the next state."""
    # GPUs and TPUs round the factors of a product by default. That would leak the loudest rotated
    # coordinates into the quietest, which Adam then brings to full size.
    with jax.default_matmul_precision("highest"):
        return _update(grads, state, layouts(grads, widest, stacked))


@functools.partial(jax.jit, static_argnums=2)
def _update(grads: PyTree, state: SoapState, plan: tuple[Layout, ...]) -> tuple[PyTree, SoapState]:
    matrices = Matrices(plan, grads, state.moments.count)
    if matrices.size != len(state.bases):
        raise ValueError(
            "ctw_soap's state was made for other matrices. If an earlier release stored it, pass "
            "it to tx.init(params).restored. Under shard_map, no matrix may be split over devices, "
            "and the state's covariances and bases need the spec P()"
        )
    stacks = matrices.stacked(grads)
    if stacks:
        state = _refreshed(matrices, stacks, on_current_mesh(state))
    bases = matrices.sides(state.bases)
    turned = matrices.unstacked(rotated(stacks, bases), grads)
    moments = adam.moments(turned, state.moments, B2)
    direction = adam.direction(turned, moments, B2)
    inverses = {side: basis.mT for side, basis in bases.items()}
    back = rotated(matrices.stacked(direction), inverses)
    # The rotation spreads a step over all weights, but one with no gradient may have been pruned.
    back = {group: jnp.where(stacks[group] == 0, 0, own) for group, own in back.items()}
    moments = adam.narrowed(moments, state.moments)
    return matrices.unstacked(back, direction), state._replace(moments=moments)


def _refreshed(matrices: Matrices, grads: Stacks, state: SoapState) -> SoapState:
    """Adds the gradient to the covariances, and renews the bases, if either is due."""
    step = state.moments.count + 1
    waits = 2 ** np.arange(LONGEST_WAIT.bit_length(), dtype=np.int32)
    wait = jnp.max(jnp.where(np.int32(waits / GROWTH) <= step, waits, 1))

    def add_gradient(flat: Array) -> Array:
        sides = matrices.sides(flat)
        for (group, axis), old in sides.items():
            blocks = in_blocks(grads[group], axis, old)
            products = "nrbi,nrbj->nbij" if axis else "nbic,nbjc->nbij"
            sides[group, axis] = FADING * old + jnp.einsum(products, blocks, blocks)
        return finite(joined(sides))

    def renew(carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        mu, nu, flat = carry
        old = matrices.sides(flat)
        new = {side: _bases(own) for side, own in matrices.sides(covariances).items()}
        turns = {side: old[side].mT @ new[side] for side in new}
        # A new coordinate is a sum of the old ones, which were taken to be uncorrelated.
        squares = {side: turn**2 for side, turn in turns.items()}
        means = rotated(matrices.stacked(mu), turns)
        sizes = rotated(matrices.stacked(nu), squares)
        for group, grad in grads.items():
            floor = (1 - B2) * FLOOR**2 * jnp.sum(grad**2, (1, 2), keepdims=True)
            sizes[group] = jnp.maximum(sizes[group], floor)
        return matrices.unstacked(means, mu), matrices.unstacked(sizes, nu), joined(new)

    covariances = _every(jnp.maximum(wait // SAMPLES, 1), step, add_gradient, state.covariances)
    mu, nu, bases = _every(wait, step, renew, (state.moments.mu, state.moments.nu, state.bases))
    return SoapState(state.moments._replace(mu=mu, nu=nu), covariances, bases)


def _every(wait: Array, step: Array, change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """Applies `change` once in `wait` steps."""
    return lax.cond(step % wait == 0, change, lambda unchanged: unchanged, tree)


def _bases(covariances: Array) -> Array:
    """Their eigenvectors, or the identity where LAPACK fails."""
    largest = covariances.max((2, 3), keepdims=True)
    vectors = eigenvectors(ratio(covariances, largest))
    has_failed = jnp.isnan(vectors[..., :1, :1])
    identity = jnp.eye(vectors.shape[-1], dtype=vectors.dtype)
    return jnp.where(has_failed, identity[None, None], vectors)
