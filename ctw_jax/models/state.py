"""The state of a model, as it passes between calls and into checkpoints."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import brief
from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax.models import rule
from ctw_jax.models.rule import Parts
from ctw_jax.models.targets import Label, Target


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that decides the shapes of a model's state."""

    target: Target
    trees: int
    depth: int
    features: int

    def start(self, seed: Any, dtype: np.dtype) -> Parts:
        """Returns the parts before the first row."""
        return rule.start(self.target, self.features, self.trees, self.depth, seed, dtype)

    def shapes(self, dtype: np.dtype) -> Parts:
        """Returns the shapes and types of the parts, and allocates nothing."""
        return jax.eval_shape(functools.partial(self.start, dtype=dtype), 0)


class ModelState(Frozen):
    """All that a `regressor` or a `classifier` has learned, as an immutable pytree of arrays.

    A call from Python pays for each array that it passes, so the many small ones are packed in one.
    Their order is part of the stored format.

    Attributes:
      splits: the trees' splits, `[outputs, trees, nodes, features + 2]`.
      nodes: the trees' bettors, `[outputs, trees, nodes, features + 3]`.
      packed: all other arrays of the `Parts`, end to end.
      counters: `skipped` and `bad_labels`.
      layout: the model's structure.
    """

    splits: Array
    nodes: Array
    packed: Array
    counters: Array
    layout: Layout = static()

    @classmethod
    def of(cls, parts: Parts, counters: Array, layout: Layout) -> "ModelState":
        """Packs the parts."""
        small = jax.tree.leaves(parts.with_tables(None, None))
        packed = jnp.concatenate([leaf.ravel().astype(parts.rows.dtype) for leaf in small])
        return cls(*parts.tables, packed, counters, layout)

    def parts(self) -> Parts:
        """Unpacks the parts."""
        shapes = self.layout.shapes(self.packed.dtype).with_tables(None, None)
        likes, structure = jax.tree.flatten(shapes)
        ends = np.cumsum([math.prod(like.shape) for like in likes]).tolist()
        leaves = [
            self.packed[first:end].reshape(like.shape).astype(like.dtype)
            for like, first, end in zip(likes, [0, *ends], ends, strict=False)
        ]
        return jax.tree.unflatten(structure, leaves).with_tables(self.splits, self.nodes)

    @property
    def skipped(self) -> Array:
        """How many rows were not learned from because their target was NaN."""
        return self.counters[..., 0]

    @property
    def bad_labels(self) -> Array:
        """How many rows were not learned from because their target was out of range or infinite."""
        return self.counters[..., 1]

    @property
    def kind(self) -> str:
        """Names the model. Checkpoints record it, so it must not change."""
        return spelled(self.layout.target, self.layout.trees, self.layout.depth)

    def __repr__(self) -> str:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self))
        counts = f"skipped={brief(self.skipped)}, bad_labels={brief(self.bad_labels)}"
        return (
            f"ModelState({self.kind}, features={self.layout.features}, <{size:,} bytes>, {counts})"
        )


def spelled(target: Target, trees: int, depth: int) -> str:
    """Spells the call that makes a model of this structure."""
    start = f"classifier({target.classes}, " if isinstance(target, Label) else "regressor("
    return f"{start}trees={trees}, depth={depth})"
