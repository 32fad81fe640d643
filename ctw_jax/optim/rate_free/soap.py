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
from ctw_jax._numerics.sums import counted
from ctw_jax._xla import stacks
from ctw_jax._xla.eigenvectors import eigenvectors
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax.optim.arguments import Mask, finite
from ctw_jax.optim.rate_free import adam, matrices, paths
from ctw_jax.optim.rate_free.matrices import WIDEST, Layout, Sides, Together, rotated

B2 = 0.99  # The second moment fades faster than that of `ctw_adam`, as its basis moves.
# The bases are renewed when the number of steps has grown by this share, or after so many steps.
GROWTH, LONGEST_WAIT = 1 / 8, 64
SAMPLES = 8  # The covariances see at most this many gradients between two renewals,
FADING = 0.98  # and they keep this share of themselves at each.
FLOOR = 1e-4  # A rotated gradient below this share of its matrix's norm may be rounding error.
# The bases may have so many numbers for each weight, or so many in all if that is more.
MOST_BASES, SMALL_BASES = 16, 2**28


class SoapState(NamedTuple):
    """The state of the direction. The names of its fields are a stored format.

    Attributes:
      moments: Adam's, in the rotated coordinates.
      covariances: the `Sides` of each array, in dicts under its path.
      bases: their eigenvectors, likewise.
    """

    moments: optax.ScaleByAdamState
    covariances: PyTree
    bases: PyTree


class _Kept(NamedTuple):
    """What the state holds for one array."""

    mu: Array
    nu: Array
    covariances: Sides
    bases: Sides


def init(
    params: PyTree, mu_dtype: Any = None, *, widest: int = WIDEST, stacked: Mask = None
) -> SoapState:
    """Returns a state that has seen nothing. The keywords are those of `ctw_soap`."""
    plan, leaves = matrices.layouts(params, widest, stacked), jax.tree.leaves(params)
    size = sum(layout.size for layout in plan)
    weights = sum(leaf.size for leaf in leaves)
    if size > max(MOST_BASES * weights, SMALL_BASES):
        gibibytes = 2 * size * working_dtype(params).itemsize / 2**30
        raise ValueError(
            f"with widest={widest}, the covariances and the bases of {weights:,} weights would "
            f"take {gibibytes:,.1f} GiB; lower it, or leave it out"
        )

    def diagonals(value: float) -> PyTree:
        pairs = zip(plan, map(jnp.asarray, leaves), strict=True)
        return paths.nested(params, [matrices.diagonal(*pair, value) for pair in pairs])

    return SoapState(adam.init(params, mu_dtype), diagonals(0.0), diagonals(1.0))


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
        return _update(grads, state, matrices.layouts(grads, widest, stacked))


@functools.partial(jax.jit, static_argnums=2)
def _update(grads: PyTree, state: SoapState, plan: tuple[Layout, ...]) -> tuple[PyTree, SoapState]:
    (leaves, structure), (count, mu, nu) = jax.tree.flatten(grads), state.moments
    sides = (paths.listed(grads, tree) for tree in (state.covariances, state.bases))
    kept = list(map(_Kept, jax.tree.leaves(mu), jax.tree.leaves(nu), *sides))
    for layout, own in zip(plan, kept, strict=True):
        if [side if side is None else side.shape for side in own.bases] != layout.sides:
            raise ValueError(
                "ctw_soap's state was made for other matrices. Under shard_map, no matrix may be "
                "split over devices, and the state's covariances and bases need the spec P()"
            )
    directions = list(leaves)
    kinds = list(zip(plan, map(jax.typeof, leaves), strict=True))
    for group in stacks.groups(leaves, kinds):
        arrays = [leaves[i] for i in group], [kept[i] for i in group]
        for i, *found in zip(group, *_step(plan[group[0]], count, *arrays), strict=True):
            directions[i], kept[i] = found
    mus, nus, covariances, bases = zip(*kept, strict=True)
    like_grads = functools.partial(jax.tree.unflatten, structure)
    moments = optax.ScaleByAdamState(counted(count, jnp.array(1)), like_grads(mus), like_grads(nus))
    new = SoapState(moments, paths.nested(grads, covariances), paths.nested(grads, bases))
    return like_grads(directions), new


@functools.partial(jax.jit, static_argnums=0)
def _step(
    layout: Layout, count: Array, grads: list[Array], kept: list[_Kept]
) -> tuple[list[Array], list[_Kept]]:
    """The directions of arrays that have one layout, and what is kept for them."""
    if not any(layout.sides):
        return _adam(count, grads, kept)
    together = Together(layout, count, grads)
    stack = together.stack(grads)
    kept = _refreshed(together, stack, on_current_mesh(kept))
    bases = matrices.squares(together.joined([own.bases for own in kept]))
    directions, kept = _adam(count, together.unstack(rotated(stack, bases)), kept)
    back = rotated(together.stack(directions), jax.tree.map(jnp.matrix_transpose, bases))
    # The rotation spreads a step over all weights, but one with no gradient may have been pruned.
    pairs = zip(grads, together.unstack(back), strict=True)
    return [jnp.where(grad == 0, 0, direction) for grad, direction in pairs], kept


def _adam(count: Array, grads: list[Array], kept: list[_Kept]) -> tuple[list[Array], list[_Kept]]:
    old = optax.ScaleByAdamState(count, [own.mu for own in kept], [own.nu for own in kept])
    new = adam.moments(grads, old, B2)
    _, mus, nus = adam.narrowed(new, old)
    kept = [own._replace(mu=mu, nu=nu) for own, mu, nu in zip(kept, mus, nus, strict=True)]
    return adam.direction(grads, new, B2), kept


def _refreshed(together: Together, grads: Array, kept: list[_Kept]) -> list[_Kept]:
    """Adds the gradient to the covariances, and renews the bases, if either is due."""
    step = together.count + 1
    waits = 2 ** np.arange(LONGEST_WAIT.bit_length(), dtype=np.int32)
    wait = jnp.max(jnp.where(np.int32(waits / GROWTH) <= step, waits, 1))

    def add_gradient(each: list[Sides]) -> list[Sides]:
        new = together.parted(matrices.products(grads, together.layout))
        return jax.tree.map(lambda old, own: finite(FADING * old + own), each, new)

    def renew(carry: tuple) -> tuple:
        mus, nus, each = carry
        squares = matrices.squares(together.joined(covariances))
        new = jax.tree.map(_bases, squares)
        old = matrices.squares(together.joined(each))
        turns = jax.tree.map(lambda was, now: was.mT @ now, old, new)
        means = rotated(together.stack(mus), turns)
        # A new coordinate is a sum of the old ones, which were taken to be uncorrelated.
        sizes = rotated(together.stack(nus), jax.tree.map(jnp.square, turns))
        floor = (1 - B2) * FLOOR**2 * _mean_square_norm(squares, step)[:, None, None]
        bases = together.parted(matrices.as_rows(new))
        mus = optax.tree.cast_like(together.unstack(means), mus)
        return mus, together.unstack(jnp.maximum(sizes, floor)), bases

    mus, nus, covariances, bases = map(list, zip(*kept, strict=True))
    covariances = _every(jnp.maximum(wait // SAMPLES, 1), step, add_gradient, covariances)
    mus, nus, bases = _every(wait, step, renew, (mus, nus, bases))
    return list(map(_Kept, mus, nus, together.spread(covariances), together.spread(bases)))


def _mean_square_norm(covariances: Sides, step: Array) -> Array:
    """That of each layer's gradients, which is what a side's trace adds up."""
    traces = jnp.einsum("nbii->n", jax.tree.leaves(covariances)[0])
    return traces / jnp.minimum(step.astype(traces.dtype), 1 / (1 - FADING))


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
