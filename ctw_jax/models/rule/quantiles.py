"""A regressor's quantiles. Bettors on the mean's own trees say how far each lies from the mean.

A quantile's coin is its level, less 1 if the target fell below it. That is bounded, as the paper's
coins are, so no target is an outlier for a quantile. Nothing else in a model reads this part.
"""

import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import root
from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.learners.ctw import Nodes
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.bettors import Bettors, Outcome
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.fence import NEAREST
from ctw_jax.models.rule.splits import Review, Walk
from ctw_jax.models.rule.targets import Errors

_RECENT = 64  # A mean is ranked among this many earlier ones,
_RANKS = np.array([0.2, 0.4, 0.6, 0.8])  # and the nodes see on which side of these ranks it lies.
_SPREAD = 1.5  # The deviation of normal noise is about this many typical errors.
_STEADY, _STEADY_DELAY = 40, 200  # After n rows, a shift has a rate of 40 / (n + 200).
_SHOCK_BATCHES, _SHOCK_ROWS = 10, 100  # The shocks are those of so many batches, or prompt rows.
_LARGEST_SHOCK = 25  # No batch counts for more.


class Expected(NamedTuple):
    """A row's mean, the typical size of its error, and that of the errors of all rows of late."""

    mean: Array
    typical_error: Array
    usual_error: Array


class Band(NamedTuple):
    """The quantiles of one row.

    Attributes:
      offsets: how far each lies above the mean. They may cross.
      nodes: the bettors on the row's way.
      mean: the row's mean.
      typical_error: the size of the error that is expected.
      margins: what is added to the offsets when they are served, for a shock yet to come.
    """

    offsets: Array
    nodes: Nodes
    mean: Array
    typical_error: Array
    margins: Array


class Quantiles(Frozen):
    """What a regressor has learned of its quantiles.

    Attributes:
      bettors: one for each level. They start from the quantiles of normal noise.
      shifts: what each level adds to that, in typical errors. The bettors hold back their bets,
        so alone they would leave a band too narrow for many thousands of rows.
      means: the last means that were predicted.
      shocks: the variance of the error that the rows of a batch share, in typical errors. The
        bettors learn only the rest, as they would chase each shock and be wrong about the next.
      levels: those of the quantiles.
    """

    bettors: Bettors
    shifts: Array
    means: Array
    shocks: Array
    levels: tuple[float, ...] = static()

    @staticmethod
    def start(levels: tuple[float, ...], trees: int, depth: int, dtype: np.dtype) -> "Quantiles":
        bettors = Bettors.start(trees, depth, len(levels), len(_RANKS), dtype)
        shifts, means = jnp.zeros(len(levels), dtype), jnp.zeros(_RECENT, dtype)
        return Quantiles(bettors, shifts, means, jnp.zeros((), dtype), levels)

    def band(self, walk: Walk, shape: TreeShape, expected: Expected) -> Band:
        """Returns the quantiles of a row."""
        mean, typical_error, usual_error = expected
        # A high mean is more often too high than too low, so the bettors must know that it is high.
        rank = jnp.mean(self.means < mean, dtype=mean.dtype)
        ranks = _RANKS.astype(mean.dtype)
        sides = jnp.clip(2 * (rank - ranks) / ranks[0], -1, 1) - (1 - 2 * ranks)
        nodes = self.bettors.read(walk, shape, sides)
        normal = np.array(list(map(statistics.NormalDist().inv_cdf, self.levels)), mean.dtype)
        offsets = typical_error * (_SPREAD * normal + self.shifts + self.bettors.action(nodes))
        # The shock is independent of the row's own error, so their squares add up.
        shock = normal * usual_error * root(self.shocks)
        margins = np.sign(normal) * (jnp.hypot(offsets, shock) - jnp.abs(offsets))
        return Band(offsets, nodes, mean, typical_error, margins)

    def learn(
        self, band: Band, walk: Walk, errors: Errors, batch: Batch, review: Review, now: Moment
    ) -> tuple["Quantiles", list[Patch]]:
        """Returns the part after a row, and its patches."""
        mean, error = band.mean, errors.shown
        levels, ones = jnp.asarray(self.levels, mean.dtype), jnp.ones_like(band.offsets)
        coins = (levels - (error < band.offsets)) / jnp.sqrt(4 * levels * (1 - levels))
        # These coins are bounded already. A cut would bias them against an outer level's misses.
        # Without a typical error the bets move nothing, so a run of one coin would never end.
        weight = ones * (band.typical_error > 0)
        outcome = Outcome(coins, weight, ones, NEAREST * ones, ones / 4, ones / 4, limit=np.inf)
        bettors, patches = self.bettors.learn(band.nodes, walk, outcome, review, now)
        rate = now.weight * _STEADY / (now.rows + _STEADY_DELAY)
        shifts = self.shifts + rate * weight * coins
        is_oldest = jnp.arange(_RECENT, dtype=mean.dtype) == now.stamp % _RECENT
        means = jnp.where(is_oldest, mean, self.means)
        shocks = jnp.where(batch.late, self.shocks, faded(self.shocks, _SHOCK_ROWS))
        return self.replace(bettors=bettors, shifts=shifts, means=means, shocks=shocks), patches

    def shocked(self, shock: Array, weight: Array) -> "Quantiles":
        """Returns the part after a batch with this `shock`, which counts up to a `weight` of 1."""
        change = jnp.minimum(shock, _LARGEST_SHOCK) - self.shocks
        return self.replace(shocks=self.shocks + weight * change / _SHOCK_BATCHES)
