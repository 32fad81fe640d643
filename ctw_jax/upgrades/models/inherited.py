"""What a state of version 1 had learned. It only predicts, and the other terms learn the rest.

The numbers here are those of that version, and must not follow the present rule's.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio
from ctw_jax._xla.rows import read_rows
from ctw_jax.learners.ctw import weigh
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

_BODY, _CLOSE, _PRIOR, _LARGEST_BET = 5, 0.5, 4, 0.9


class Inherited(Term):
    """The line and the trees of version 1. They have no spare room.

    Attributes:
      mean: each feature's mean.
      units: each feature's unit, or 0.
      weights: the line's slopes, and last its value at the mean, `[outputs, features + 1]`.
      wealth: that of each tree, `[outputs, trees]`.
      splits: for each output, tree and node: its centre, its mass, and 1 plus the feature that it
        splits, or 0.
      nodes: for the same: the bettor's sums, its squares and its log beta.
    """

    mean: Array
    units: Array
    weights: Array
    wealth: Array
    splits: Array
    nodes: Array

    def read(self, scene: Scene) -> Reading:
        origin, reading = scene.columns.origin, scene.row.numbers
        used = slice(len(self.mean))
        x = jnp.where(jnp.isfinite(reading[0, used]), origin.measure(reading)[used], self.mean)
        body = jnp.clip(x - self.mean, -_BODY * self.units, _BODY * self.units)
        line = jnp.sum(self.weights * jnp.append(body, 1), axis=-1)
        bet_all = jax.vmap(jax.vmap(_bet, (0, 0, None, None)), (0, 0, None, None))
        bets = bet_all(self.splits, self.nodes, x, _CLOSE * self.units)
        return Reading(scene.widened(line + jnp.sum(self.wealth * bets, axis=-1)))

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        return self, {}


def _bet(splits: Array, nodes: Array, x: Array, close: Array) -> Array:
    """One tree's weighted bet. A node's features are the sides of its centre, and a 1."""

    def descend(node: Array, width: Array) -> tuple[Array, Any]:
        row = read_rows(splits, node)
        away = jnp.where(row[-2] > 0, x - row[:-2], 0)
        sides = ratio(away, jnp.maximum(jnp.abs(away), close))
        bettor = read_rows(nodes, node)
        bet = jnp.sum(bettor[:-2] * jnp.append(sides, 1)) / (bettor[-2] + _PRIOR)
        is_split = jnp.arange(1, len(x) + 1, dtype=x.dtype) == row[-1]
        child = node + jnp.where(jnp.any(is_split & (x > row[:-2])), 2 * width, width)
        own = bettor[-1], jnp.clip(bet, -_LARGEST_BET, _LARGEST_BET)
        return jnp.where(row[-1] > 0, child, node), own

    widths = 2 ** jnp.arange(len(splits).bit_length() - 1, dtype=np.int32)
    _, (log_betas, bets) = lax.scan(descend, jnp.ones((), np.int32), widths)
    return weigh(log_betas, bets)[0]
