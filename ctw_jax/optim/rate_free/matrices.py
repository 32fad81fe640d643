"""Cuts the parameters into the matrices, and their sides into the blocks, that `soap` rotates.

What is decided here gives the state of `ctw_soap` its shapes, so it is part of a stored format.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla.meshes import sharded_like, spread_like, whole
from ctw_jax._xla.stacks import unstack
from ctw_jax.optim.arguments import Mask
from ctw_jax.optim.rate_free.layers import Shape, as_layers, folded

WIDEST = 512  # By default, a side that is wider than this is rotated in blocks,
LONGEST = 4096  # and one that is wider than this, such as a vocabulary, is not rotated.

ROWS, COLUMNS = 1, 2  # These are the axes of matrices that are stacked along the first.
_PRODUCTS = {ROWS: "nbic,nbjc->nbij", COLUMNS: "nrbi,nrbj->nbij"}
_ROTATIONS = {ROWS: "nbij,nbic->nbjc", COLUMNS: "nbij,nrbi->nrbj"}


class Sides(NamedTuple):
    """A square matrix for each block of an array's rows and columns, or None if there are none.

    Each is stored as a row, in `[layers, blocks, width**2]`, which more meshes can divide.
    """

    left: Array | None
    right: Array | None


class Layout(NamedTuple):
    """How one parameter array is rotated.

    Attributes:
      shape: its layers, and the rows and columns of each.
      widths: the width of a block of rows and of columns. A side with a width of 1 is not rotated.
      axes: as in `Layers`.
    """

    shape: tuple[int, int, int]
    widths: tuple[int, int]
    axes: tuple[int, ...] | None = None

    @property
    def sides(self) -> list[Shape | None]:
        """The shapes of its `Sides`."""
        layers, *lengths = self.shape
        return [
            (layers, length // width, width**2) if width > 1 and all(self.shape) else None
            for length, width in zip(lengths, self.widths, strict=True)
        ]

    @property
    def size(self) -> int:
        """How many numbers its `Sides` have."""
        return sum(math.prod(shape) for shape in self.sides if shape)

    def matrices(self, array: Array) -> Array:
        """Returns the array as `[layers, rows, columns]`, whole on each device."""
        return jnp.transpose(whole(array), self.axes or range(array.ndim)).reshape(self.shape)

    def array(self, matrices: Array, like: Array) -> Array:
        """Undoes `matrices`."""
        order = self.axes or range(like.ndim)
        ordered = whole(matrices).reshape([like.shape[axis] for axis in order])
        return sharded_like(jnp.transpose(ordered, np.argsort(order).tolist()), like)


def layouts(params: PyTree, widest: int, stacked: Mask) -> tuple[Layout, ...]:
    """The layout of each array, for these arguments of `ctw_soap`."""

    def width(side: int, other: int) -> int:
        if side <= widest:
            return side
        if side > max(LONGEST, widest) or not other:
            return 1
        # Blocks that are no wider than the other side take no more room than the matrix does.
        return side // math.ceil(side / min(widest, other))

    def layout(layers: int, sides: Shape, axes: tuple[int, ...] | None) -> Layout:
        rows, columns = folded(sides)
        widths = (width(rows, columns), width(columns, rows)) if len(sides) > 1 else (1, 1)
        return Layout((layers, rows, columns), widths, axes)

    return tuple(itertools.starmap(layout, as_layers(params, stacked)))


class Together(NamedTuple):
    """Takes arrays of one layout as the layers of one, so that they share their kernels.

    Attributes:
      count: any count that is traced.
      arrays: the arrays, for their types and shardings.
    """

    layout: Layout
    count: Array  # type: ignore[assignment]
    arrays: list[Array]

    def stack(self, arrays: list[Array]) -> Array:
        """Returns all their layers, as `[layers, rows, columns]`."""
        dtype = self.arrays[0].dtype
        return jnp.concatenate([self.layout.matrices(array).astype(dtype) for array in arrays])

    def unstack(self, stack: Array) -> list[Array]:
        """Undoes `stack`."""
        return list(map(self.layout.array, self._parts(stack), self.arrays))

    def joined(self, each: list[Sides]) -> Sides:
        """Returns the sides of all their layers, whole on each device."""
        return jax.tree.map(lambda *own: jnp.concatenate(list(map(whole, own))), *each)

    def parted(self, sides: Sides) -> list[Sides]:
        """Undoes `joined`."""
        leaves, structure = jax.tree.flatten(sides)
        parts = zip(*map(self._parts, leaves), strict=True)
        return self.spread([jax.tree.unflatten(structure, part) for part in parts])

    def spread(self, each: list[Sides]) -> list[Sides]:
        """Returns their sides, placed as the state keeps them."""
        return jax.tree.map(lambda side: spread_like(side, self.arrays[0]), each)

    def _parts(self, stack: Array) -> list[Array]:
        return unstack(stack.reshape(len(self.arrays), -1, *stack.shape[1:]), self.count)


def diagonal(layout: Layout, param: Array, value: float) -> Sides:
    """The `Sides` of `param` in which each square is `value` times the identity."""

    def side(shape: Shape | None, width: int) -> Array | None:
        if shape is None:
            return None
        square = value * jnp.eye(width, dtype=param.dtype)
        return spread_like(jnp.broadcast_to(square.ravel(), shape), param)

    return Sides(*map(side, layout.sides, layout.widths))


def squares(sides: Sides) -> Sides:
    """Returns each side as `[layers, blocks, width, width]`."""
    return jax.tree.map(lambda x: x.reshape(*x.shape[:2], -1, math.isqrt(x.shape[2])), sides)


def as_rows(squares: Sides) -> Sides:
    """Undoes `squares`."""
    return jax.tree.map(lambda x: whole(x).reshape(*x.shape[:2], -1), squares)


def products(matrices: Array, layout: Layout) -> Sides:
    """G G' for each block of rows, and G' G for each block of columns."""

    def side(axis: int, width: int) -> Array | None:
        if width == 1:
            return None
        blocks = _in_blocks(matrices, axis, width)
        return jnp.einsum(_PRODUCTS[axis], blocks, blocks)

    return as_rows(Sides(*map(side, (ROWS, COLUMNS), layout.widths)))


def rotated(matrices: Array, bases: Sides) -> Array:
    """The `matrices` in the coordinates of the squares `bases`."""
    for axis, basis in zip((ROWS, COLUMNS), bases, strict=True):
        if basis is not None:
            matrices = _turned(axis, matrices, basis)
    return matrices


def _turned(axis: int, matrices: Array, basis: Array) -> Array:
    """Rotates the rows or the columns. What fills no block stays as it is."""
    blocks = jnp.einsum(_ROTATIONS[axis], basis, _in_blocks(matrices, axis, basis.shape[-1]))
    turned = blocks.reshape(*matrices.shape[:axis], -1, *matrices.shape[axis + 1 :])
    return lax.dynamic_update_slice(matrices, turned, (0, 0, 0))


def _in_blocks(matrices: Array, axis: int, width: int) -> Array:
    """Splits the rows or the columns into blocks of this `width`, and drops any left over."""
    blocks = matrices.shape[axis] // width
    covered = lax.slice_in_dim(matrices, 0, blocks * width, axis=axis)
    return covered.reshape(*matrices.shape[:axis], blocks, width, *matrices.shape[axis + 1 :])
