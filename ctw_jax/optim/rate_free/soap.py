"""The direction of `ctw_soap`: Adam in the eigenbasis of each matrix's gradients.

This is the method of Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam",
https://arxiv.org/abs/2409.11321. A matrix with the gradient G keeps the running means of G G' and
of G' G, and their eigenvectors L and R. Adam then runs on L' G R, where the coordinates are nearly
uncorrelated, and its direction is rotated back. The eigenvectors are renewed only now and then.

Small matrices of one shape are handled as a stack, so that XLA compiles one set of kernels for all.
"""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio, working_dtype
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla.meshes import on_current_mesh, replicated, sharded_like
from ctw_jax._xla.stacks import unstack
from ctw_jax.optim.arguments import finite
from ctw_jax.optim.rate_free import adam

WIDEST = 512  # A side that is wider than this is not rotated.
B2 = 0.99  # The second moment fades faster than that of `ctw_adam`, as its basis moves.
# The bases are renewed when the number of steps has grown by this share, or after so many steps.
GROWTH, LONGEST_WAIT = 1 / 8, 64
SAMPLES = 8  # The covariances see at most this many gradients between two renewals,
FADING = 0.98  # and they keep this share of themselves at each.
FLOOR = 1e-4  # A rotated gradient below this share of its matrix's norm may be rounding error.
STACKED = 2**14  # Copying a larger matrix into a stack would take longer than it saves.

Group = tuple[int, ...]  # These are the places of some leaves that fold into one shape.
Stacks = dict[Group, Array]  # These are each group's matrices, `[count, rows, columns]`.
Sides = dict[tuple[Group, int], Array]  # These are square matrices for an axis of such a stack.


class SoapState(NamedTuple):
    """The state of the direction. Its fields and their order within are a stored format.

    Attributes:
      moments: Adam's, in the rotated coordinates.
      covariances: those of all rotated sides, end to end, by group, then axis, then leaf.
        So `WIDEST` and `STACKED` are part of the format.
      bases: their eigenvectors, in the same order. The first step sets them.
    """

    moments: optax.ScaleByAdamState
    covariances: Array
    bases: Array


def init(params: PyTree) -> SoapState:
    """Returns a state of zeros."""
    size, dtype = Matrices(params, jnp.int32(0)).size, working_dtype(params)
    return SoapState(adam.init(params), jnp.zeros(size, dtype), jnp.zeros(size, dtype))


@jax.jit
def update(grads: PyTree, state: SoapState, params: PyTree = None) -> tuple[PyTree, SoapState]:
    """Returns the direction, which points uphill, and the next state."""
    matrices = Matrices(grads, state.moments.count)
    if matrices.size != len(state.bases):
        raise ValueError(
            "ctw_soap's state was made for other matrices. Under shard_map, no matrix may be split "
            "over devices, and the state's covariances and bases need the spec P()"
        )
    stacks = matrices.stacked(grads)
    if stacks:
        state = _refreshed(matrices, stacks, on_current_mesh(state))
    bases = matrices.sides(state.bases)
    rotated = matrices.unstacked(_rotated(stacks, bases), grads)
    moments = adam.moments(rotated, state.moments, B2)
    direction = adam.direction(rotated, moments, B2)
    inverses = {side: basis.mT for side, basis in bases.items()}
    direction = matrices.unstacked(_rotated(matrices.stacked(direction), inverses), direction)
    return direction, state._replace(moments=moments)


def folded(shape: tuple[int, ...]) -> tuple[int, int]:
    """The matrix that an array stands for: its axes are cut in two, as evenly as can be."""
    cuts = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(1, len(shape))]
    return min(cuts, key=max)


def _refreshed(matrices: "Matrices", grads: Stacks, state: SoapState) -> SoapState:
    """Adds the gradient to the covariances, and renews the bases, if either is due."""
    step = state.moments.count + 1
    waits = 2 ** np.arange(LONGEST_WAIT.bit_length(), dtype=np.int32)
    wait = jnp.max(jnp.where(np.int32(waits / GROWTH) <= step, waits, 1))

    def add_gradient(flat: Array) -> Array:
        sides = matrices.sides(flat)
        for group, axis in sides:
            grad = grads[group].mT if axis else grads[group]
            sides[group, axis] = FADING * sides[group, axis] + grad @ grad.mT
        return finite(_joined(sides))

    def renew(carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        mu, nu, flat = carry
        old = matrices.sides(flat)
        new = {side: _eigenvectors(own) for side, own in matrices.sides(covariances).items()}
        turns = {side: old[side].mT @ new[side] for side in new}
        # A new coordinate is a sum of the old ones, which were taken to be uncorrelated.
        squares = {side: turn**2 for side, turn in turns.items()}
        means = _rotated(matrices.stacked(mu), turns)
        sizes = _rotated(matrices.stacked(nu), squares)
        for group, grad in grads.items():
            floor = (1 - B2) * FLOOR**2 * jnp.sum(grad**2, (1, 2), keepdims=True)
            sizes[group] = jnp.maximum(sizes[group], floor)
        return matrices.unstacked(means, mu), matrices.unstacked(sizes, nu), _joined(new)

    covariances = _every(jnp.maximum(wait // SAMPLES, 1), step, add_gradient, state.covariances)
    mu, nu, bases = _every(wait, step, renew, (state.moments.mu, state.moments.nu, state.bases))
    return SoapState(state.moments._replace(mu=mu, nu=nu), covariances, bases)


def _every(wait: Array, step: Array, change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """Applies `change` once in `wait` steps."""
    return lax.cond(step % wait == 0, change, lambda unchanged: unchanged, tree)


def _eigenvectors(covariances: Array) -> Array:
    largest = covariances.max((1, 2), keepdims=True)
    vectors, _ = lax.linalg.eigh(ratio(covariances, largest), symmetrize_input=False)
    has_failed = jnp.isnan(vectors[:, :1, :1])
    return jnp.where(has_failed, jnp.eye(vectors.shape[1], dtype=vectors.dtype)[None], vectors)


def _rotated(stacks: Stacks, bases: Sides) -> Stacks:
    rotated = dict(stacks)
    for (group, axis), basis in bases.items():
        rotated[group] = rotated[group] @ basis if axis else basis.mT @ rotated[group]
    return rotated


def _joined(sides: Sides) -> Array:
    return jnp.concatenate([side.ravel() for side in sides.values()])


class Matrices:
    """Knows which leaves of a tree are rotated, and moves them into stacks and back.

    Attributes:
      shapes: the folded shape of each group.
      squares: the shape of each entry of `Sides`.
      size: how many numbers those have together, but at least 1, as Orbax stores no empty array.
    """

    def __init__(self, tree: PyTree, step: Array) -> None:
        self._dtype, self._step = working_dtype(tree), step
        places = collections.defaultdict(list)
        for i, leaf in enumerate(jax.tree.leaves(tree)):
            if leaf.ndim > 1 and leaf.size:
                places[folded(leaf.shape), i if leaf.size > STACKED else None].append(i)
        self.shapes: dict[Group, tuple[int, int]] = {}
        self.squares: dict[tuple[Group, int], tuple[int, int, int]] = {}
        for (shape, _), group in places.items():
            for axis, width in enumerate(shape):
                if 1 < width <= WIDEST:
                    self.shapes[tuple(group)] = shape
                    self.squares[tuple(group), axis] = len(group), width, width
        self.size = max(sum(map(math.prod, self.squares.values())), 1)

    def stacked(self, tree: PyTree) -> Stacks:
        """Returns the stacks of `tree`. Along explicit mesh axes they are whole on each device."""
        leaves, stacks = jax.tree.leaves(tree), {}
        for group, shape in self.shapes.items():
            matrices = [replicated(leaves[i]).astype(self._dtype).reshape(shape) for i in group]
            stacks[group] = jnp.stack(matrices)
        return stacks

    def unstacked(self, stacks: Stacks, tree: PyTree) -> PyTree:
        """Returns `tree` with the matrices of the `stacks` in their places."""
        leaves, structure = jax.tree.flatten(tree)
        for group, stack in stacks.items():
            for i, matrix in zip(group, unstack(stack, self._step), strict=True):
                matrix = matrix.reshape(leaves[i].shape).astype(leaves[i].dtype)
                leaves[i] = sharded_like(matrix, leaves[i])
        return jax.tree.unflatten(structure, leaves)

    def sides(self, flat: Array) -> Sides:
        """Undoes `_joined`."""
        sides, first = {}, 0
        for side, shape in self.squares.items():
            sides[side] = flat[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        return sides
