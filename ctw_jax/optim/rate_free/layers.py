"""Tells which parameter arrays are stacks of layers, and which matrix each layer stands for.

A model that scans over its layers keeps each kind of weight in one array, mostly with the layers
along the first axis. A stack of vectors is no matrix, and a stack of matrices is not one large
matrix.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from optax.contrib import MuonDimensionNumbers

from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax.optim.arguments import Mask, flags

Shape = tuple[int, ...]


class Layers(NamedTuple):
    """How one array holds its layers.

    Attributes:
      number: how many there are.
      shape: that of one.
      axes: the order in which the array's axes give those layers, or None if that is their own.
    """

    number: int
    shape: Shape
    axes: tuple[int, ...] | None = None


def as_layers(params: PyTree, stacked: Mask) -> list[Layers]:
    """The layers of each array. `stacked` is as in `ctw_adam`."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(params)]
    if stacked is None or not shapes:  # `optax.tree.map_params` passes a tree with no leaves.
        return [_layers(shape, _looks_stacked(shape, shapes)) for shape in shapes]
    structure: Any = jax.tree.structure(params)
    marks = structure.flatten_up_to(flags(stacked, params, _is_mark))
    return list(map(_layers, shapes, marks))


def _is_mark(node: Any) -> bool:
    return node is None or isinstance(node, MuonDimensionNumbers)


def _layers(shape: Shape, mark: Any) -> Layers:
    if isinstance(mark, MuonDimensionNumbers):
        return _declared(shape, mark)
    if is_traced(mark) or np.ndim(mark):
        raise TypeError(
            "stacked must hold a boolean or MuonDimensionNumbers for each array, and none of them "
            "may be traced"
        )
    return Layers(shape[0], shape[1:]) if mark and shape else Layers(1, shape)


def _declared(shape: Shape, matrix: MuonDimensionNumbers) -> Layers:
    """All axes but those of the `matrix` hold layers."""
    sides = [np.atleast_1d(side).tolist() for side in (matrix.reduction_axis, matrix.output_axis)]
    try:
        inner = normalize_axis_tuple(sides[0] + sides[1], len(shape))
    except ValueError as error:
        raise ValueError(f"stacked has {matrix} for an array of shape {shape}: {error}") from None
    outer = [axis for axis in range(len(shape)) if axis not in inner]
    number, rows, columns = (math.prod(shape[k] for k in axes) for axes in (outer, *sides))
    return Layers(number, (rows, columns), (*outer, *inner))


def folded(shape: Shape) -> tuple[int, int]:
    """The matrix that an array stands for: its axes are cut in two, as evenly as can be."""
    cuts = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(1, len(shape))]
    return min(cuts, key=max, default=(math.prod(shape), 1))


def _looks_stacked(shape: Shape, shapes: list[Shape]) -> bool:
    """Whether an array is plainly a stack of matrices, in a model whose arrays have `shapes`."""
    if len(shape) < 3 or not 1 < shape[0] < min(folded(shape[1:])):
        return False

    def joins_heads(outer: Shape, inner: Shape) -> bool:
        """Attention's output is [heads, head, width], beside queries of [width, heads, head]."""
        queries = (*outer, inner[-1], *inner[:-1])
        return queries != shape and queries in shapes

    if len(shape) > 3 and shape[0] == shape[1]:  # This may be a convolution's square window.
        return joins_heads(shape[:1], shape[1:])
    return not joins_heads((), shape)
