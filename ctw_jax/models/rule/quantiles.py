"""A regressor's quantiles. Bettors on the mean's own trees say how far each lies from the mean.

A quantile's coin is its level, less 1 if the target fell below it. That is bounded, as the paper's
coins are, so no target can be wild for a quantile. Nothing else in a model reads this part.
"""

import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax._xla.rows import Patch
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.learners.ctw import Nodes
from ctw_jax.models.rule.bettors import Bettors, Outcome
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.splits import Review, Walk
from ctw_jax.models.rule.targets import Errors

_RECENT = 64  # A mean is ranked among this many earlier ones,
_RANKS = np.array([0.2, 0.4, 0.6, 0.8])  # and the nodes see on which side of these ranks it lies.
_SPREAD = 1.5  # The deviation of normal noise is about this many typical errors.


class Band(NamedTuple):
    """The quantiles of one row.

    Attributes:
      offsets: how far each lies above the mean. They may cross.
      nodes: the bettors on the row's way.
      mean: the row's mean.
    """

    offsets: Array
    nodes: Nodes
    mean: Array


class Quantiles(Frozen):
    """What a regressor has learned of its quantiles.

    Attributes:
      bettors: one for each level. They start from the quantiles of normal noise.
      means: the last means that were predicted.
      levels: those of the quantiles.
    """

    bettors: Bettors
    means: Array
    levels: tuple[float, ...] = static()

    @staticmethod
    def start(levels: tuple[float, ...], trees: int, depth: int, dtype: np.dtype) -> "Quantiles":
        bettors = Bettors.start(trees, depth, len(levels), len(_RANKS), dtype)
        return Quantiles(bettors, jnp.zeros(_RECENT, dtype), levels)

    def band(self, walk: Walk, shape: TreeShape, mean: Array, typical_error: Array) -> Band:
        """Returns the quantiles of a row, for which this `mean` and this error are expected."""
        # A high mean is more often too high than too low, so the bettors must know that it is high.
        rank = jnp.mean(self.means < mean, dtype=mean.dtype)
        ranks = _RANKS.astype(mean.dtype)
        sides = jnp.clip(2 * (rank - ranks) / ranks[0], -1, 1) - (1 - 2 * ranks)
        nodes = self.bettors.read(walk, shape, sides)
        normal = np.array(list(map(statistics.NormalDist(0, _SPREAD).inv_cdf, self.levels)))
        offsets = typical_error * (normal.astype(mean.dtype) + self.bettors.action(nodes))
        return Band(offsets, nodes, mean)

    def learn(
        self, band: Band, walk: Walk, errors: Errors, review: Review, now: Moment
    ) -> tuple["Quantiles", list[Patch]]:
        """Returns the part after a row, and its patches."""
        mean, error = band.mean, errors.shown
        levels, ones = jnp.asarray(self.levels, mean.dtype), jnp.ones_like(band.offsets)
        coins = (levels - (error < band.offsets)) / jnp.sqrt(4 * levels * (1 - levels))
        # These coins are bounded already. A cut would bias them against an outer level's misses.
        outcome = Outcome(coins, ones, ones, variance=ones / 4, curvature=ones / 4, limit=np.inf)
        bettors, patches = self.bettors.learn(band.nodes, walk, outcome, review, now)
        is_oldest = jnp.arange(_RECENT, dtype=mean.dtype) == now.stamp % _RECENT
        return self.replace(bettors=bettors, means=jnp.where(is_oldest, mean, self.means)), patches
