"""A context tree whose branches are splits of a row's features. It grows as the rows come.

The nodes are numbered as `TreeShape` numbers those of any binary tree, and row 0 is spare.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.rows import read_rows
from ctw_jax.contexts.shape import TreeShape

SPLIT_MASS = 4  # A leaf splits once the sizes of its coins add up to this.


class Patch(NamedTuple):
    """The `rows` `[k, width]` that are to be written to a table at the `places` `[k]`."""

    places: Array
    rows: Array


class Split(NamedTuple):
    """One node, or several along leading axes. A table holds each node as one row of floats.

    Attributes:
      centre: the mean `[..., dim]` of the node's rows while it was a leaf, weighed by their coins.
      mass: the sum of those weights.
      feature: the feature that it splits at its centre, or -1 if it is a leaf.
    """

    centre: Array
    mass: Array
    feature: Array

    @classmethod
    def of(cls, rows: Array) -> "Split":
        return cls(rows[..., :-2], rows[..., -2], rows[..., -1].astype(np.int32) - 1)

    def as_row(self) -> Array:
        return jnp.append(self.centre, jnp.stack([self.mass, self.feature + 1]))


class Walk(Frozen):
    """The way of a row from the root to a leaf. A way that ends early stays at its leaf.

    Attributes:
      index: the node at each level, `[depth + 1]`.
      sides: the side of each node's centre on which each feature lies, `[depth + 1, dim]`. It is
        -1 or 1, and passes evenly from one to the other close to the centre.
      leaf: the last node.
    """

    index: Array
    sides: Array
    leaf: Split

    def patch(self, rows: Array, usable: Array) -> Patch:
        """Places one of `rows` at each node of the way. Those not needed go to the spare row."""
        wanted = usable & (jnp.diff(self.index, prepend=0) != 0)
        return Patch(self.index * wanted, jnp.where(wanted[:, None], rows, 0))


class SplitTree(Frozen):
    """The splits of one tree.

    Attributes:
      table: a row for each `Split`.
      dice: a random number in [0, 1) for each feature, from which the nodes draw their features.
    """

    table: Array
    dice: Array

    @staticmethod
    def start(depth: int, dim: int, key: Array, dtype: np.dtype) -> "SplitTree":
        """Makes a tree that is only a root."""
        dice = jax.random.uniform(key, (dim,), jnp.float32).astype(dtype)
        return SplitTree(jnp.zeros((2 << depth, dim + 2), dtype), dice)

    @property
    def shape(self) -> TreeShape:
        return TreeShape((2,) * (self.table.shape[-2].bit_length() - 2))

    def walk(self, x: Array, close: Array) -> Walk:
        """Follows the row `x` down. A feature within `close` of a centre is partly on each side.

        The branch 1 is for a feature above the node's centre.
        """

        def descend(node: Array, width: Array) -> tuple[Array, tuple[Array, Array]]:
            split = Split.of(row := read_rows(self.table, node))
            chosen = jnp.arange(len(x)) == split.feature
            above = jnp.any(chosen & (x > split.centre))
            return jnp.where(split.feature < 0, node, node + width * (1 + above)), (node, row)

        root, widths = jnp.ones((), jnp.int32), jnp.array(self.shape.widths, jnp.int32)
        _, (index, rows) = lax.scan(descend, root, widths)  # type: ignore[arg-type, var-annotated]
        way = Split.of(rows)
        away = jnp.where(way.mass[:, None] > 0, x - way.centre, 0)
        sides = away / jnp.where(away != 0, jnp.maximum(jnp.abs(away), close), 1)
        return Walk(index, sides, Split.of(rows[-1]))

    def grow(self, walk: Walk, x: Array, weight: Array, usable: Array) -> Patch:
        """Shows the row to its leaf. Rows weigh as their coins do, so trees grow where they err.

        A leaf with enough mass splits for good, on a random one of the features that vary in it.
        """
        node, leaf = walk.index[-1], walk.leaf
        mass = leaf.mass + weight
        centre = leaf.centre + (x - leaf.centre) * (weight / jnp.where(mass > 0, mass, 1))
        draws = self.dice * node.astype(x.dtype)
        draws = jnp.where(walk.sides[-1] != 0, draws - jnp.floor(draws), -1)
        ready = (mass >= SPLIT_MASS) & (draws.max() >= 0)
        grown = Split(centre, mass, jnp.where(ready, lax.argmax(draws, 0, np.int32), -1))
        row = jnp.where(usable & (leaf.feature < 0), grown.as_row(), leaf.as_row())
        return Patch(node[None], row[None])
