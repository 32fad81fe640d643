"""Tells which parameter arrays are stacks of layers, and which matrix each layer stands for.

A model that scans over its layers keeps each kind of weight in one array, with the layers along
the first axis. A stack of vectors is no matrix, and a stack of matrices is not one large matrix.
"""

import math

import jax
import numpy as np

from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax.optim.arguments import Mask, flags

Shape = tuple[int, ...]


def as_layers(params: PyTree, stacked: Mask) -> list[tuple[int, Shape]]:
    """Each array's number of layers, and the shape of one. `stacked` is as in `ctw_adam`."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(params)]
    marks = _guessed(shapes) if stacked is None else jax.tree.leaves(flags(stacked, params))
    if is_traced(marks) or any(map(np.ndim, marks)):
        raise TypeError("stacked must hold one boolean for each array, which must not be traced")
    return [
        (shape[0], shape[1:]) if is_stack and shape else (1, shape)
        for shape, is_stack in zip(shapes, marks, strict=True)
    ]


def folded(shape: Shape) -> tuple[int, int]:
    """The matrix that an array stands for: its axes are cut in two, as evenly as can be."""
    cuts = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(1, len(shape))]
    return min(cuts, key=max, default=(math.prod(shape), 1))


def _guessed(shapes: list[Shape]) -> list[bool]:
    """Finds the arrays that are plainly stacks of matrices, and all others with as many layers."""

    def is_plainly_a_stack(shape: Shape) -> bool:
        if len(shape) < 3 or not 1 < shape[0] < min(folded(shape[1:])):
            return False
        is_square_window = len(shape) > 3 and shape[0] == shape[1]
        # Attention's output is [heads, head, width], beside queries of [width, heads, head].
        joins_heads = (shape[-1], *shape[:-1]) in shapes
        return not (is_square_window or joins_heads)

    counts = {shape[0] for shape in shapes if is_plainly_a_stack(shape)}
    return [len(shape) > 1 and shape[0] in counts for shape in shapes]
