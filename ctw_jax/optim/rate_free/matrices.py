"""Cuts the parameters into the matrices, and their sides into the blocks, that `soap` rotates.

Small matrices of one shape are handled as a stack, so that XLA compiles one set of kernels for all.
What is decided here gives the state of `ctw_soap` its shapes, so it is part of a stored format.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import working_dtype
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla.meshes import replicated, sharded_like
from ctw_jax._xla.stacks import unstack
from ctw_jax.optim.arguments import Mask
from ctw_jax.optim.rate_free.layers import Shape, as_layers, folded

WIDEST = 512  # By default, a side that is wider than this is rotated in blocks,
LONGEST = 4096  # and one that is wider than this, such as a vocabulary, is not rotated.
STACKED = 2**14  # Copying a larger array into a stack would take longer than it saves.

Group = tuple[int, ...]  # These are the places of some leaves that have one layout.
Stacks = dict[Group, Array]  # These are each group's matrices, `[count, rows, columns]`.
# These are square matrices for an axis of such a stack, `[count, blocks, width, width]`.
Sides = dict[tuple[Group, int], Array]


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


class Matrices:
    """Moves the rotated leaves of a tree into stacks and back.

    Attributes:
      shapes: the shape of the layers of each leaf in a group.
      squares: the shape of each entry of `Sides`, by group and then by axis.
      size: how many numbers those have together, but at least 1, as Orbax stores no empty array.
    """

    def __init__(self, plan: Sequence[Layout], tree: PyTree, step: Array) -> None:
        self._dtype, self._step = working_dtype(tree), step
        self._axes = [layout.axes for layout in plan]
        places = collections.defaultdict(list)
        for i, layout in enumerate(plan):
            if size := math.prod(layout.shape):
                places[layout.shape, layout.widths, i if size > STACKED else None].append(i)
        self.shapes: dict[Group, tuple[int, int, int]] = {}
        self.squares: dict[tuple[Group, int], tuple[int, int, int, int]] = {}
        for (shape, widths, _), group in places.items():
            for axis, width in enumerate(widths):
                if width > 1:
                    count, blocks = len(group) * shape[0], shape[1 + axis] // width
                    self.shapes[tuple(group)] = shape
                    self.squares[tuple(group), axis] = count, blocks, width, width
        self.size = max(sum(map(math.prod, self.squares.values())), 1)

    def stacked(self, tree: PyTree) -> Stacks:
        """Returns the stacks of `tree`. Along explicit mesh axes they are whole on each device."""
        leaves, stacks = jax.tree.leaves(tree), {}
        for group, shape in self.shapes.items():
            ordered = (
                jnp.transpose(replicated(leaves[i]), self._order(i, leaves[i])) for i in group
            )
            stacks[group] = jnp.concatenate([x.astype(self._dtype).reshape(shape) for x in ordered])
        return stacks

    def unstacked(self, stacks: Stacks, tree: PyTree) -> PyTree:
        """Returns `tree` with the matrices of the `stacks` in their places."""
        leaves, structure = jax.tree.flatten(tree)
        for group, stack in stacks.items():
            parts = unstack(stack.reshape(len(group), *self.shapes[group]), self._step)
            for i, layers in zip(group, parts, strict=True):
                order = self._order(i, leaves[i])
                ordered = layers.reshape([leaves[i].shape[axis] for axis in order])
                leaf = jnp.transpose(ordered, np.argsort(order).tolist()).astype(leaves[i].dtype)
                leaves[i] = sharded_like(leaf, leaves[i])
        return jax.tree.unflatten(structure, leaves)

    def _order(self, place: int, leaf: Array) -> tuple[int, ...]:
        return self._axes[place] or tuple(range(leaf.ndim))

    def sides(self, flat: Array) -> Sides:
        """Undoes `joined`."""
        sides, first = {}, 0
        for side, shape in self.squares.items():
            sides[side] = flat[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        return sides


def joined(sides: Sides) -> Array:
    """The numbers of all `sides`, end to end."""
    return jnp.concatenate([side.ravel() for side in sides.values()])


def in_blocks(stack: Array, axis: int, squares: Array) -> Array:
    """Splits a stack's rows or columns into the blocks of `squares`, and drops any left over."""
    _, blocks, width, _ = squares.shape
    covered = lax.slice_in_dim(stack, 0, blocks * width, axis=1 + axis)
    return covered.reshape(*stack.shape[: 1 + axis], blocks, width, *stack.shape[2 + axis :])


def rotated(stacks: Stacks, bases: Sides) -> Stacks:
    """The `stacks` in the coordinates of the `bases`. What fills no block stays as it is."""
    stacks = dict(stacks)
    for (group, axis), basis in bases.items():
        stack, blocks = stacks[group], in_blocks(stacks[group], axis, basis)
        if axis:
            turned = jnp.einsum("nrbi,nbij->nrbj", blocks, basis).reshape(*stack.shape[:2], -1)
        else:
            turned = (basis.mT @ blocks).reshape(len(stack), -1, stack.shape[2])
        stacks[group] = lax.dynamic_update_slice(stack, turned, (0, 0, 0))
    return stacks
