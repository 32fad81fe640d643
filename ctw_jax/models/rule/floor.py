"""The floor under a model's loss, which docs/algorithms.md proves.

The *baseline* is the running mean of the targets, or the base rate. What is served lies on the way
from the baseline to the model's own prediction. A bettor says how far along: it wins whatever loss
is saved over the baseline, and it risks no more than half of its wealth. So a model that has
earned its keep is served as it is, and no model can lose more than the bettor was given.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax.models.rule.clock import RECENCY
from ctw_jax.models.rule.targets import Target

AMPLE = 10  # No prediction within the targets' range has a stake of so many endowments.
_PARDON = 1.25  # A debt is cancelled if the rounds have grown by this factor since the last time.
_RECENT = 3000  # The recent losses cover at most about this many rows.


class Served(NamedTuple):
    """What the user gets for a row, and the baseline's prediction with and without outliers."""

    prediction: Array
    baseline: Array
    usual: Array


class Floor(Frozen):
    """The baseline, and the bettor. A round is one row, or one batch.

    Attributes:
      mean: that of the targets, or each class's share of them.
      weight: that of all rows.
      ends: the least and the greatest target. They decide the bettor's endowment.
      rounds: how many there have been.
      pardoned: the last one after which a debt was cancelled.
      wealth: the bettor's, in endowments.
      misses: the roots of the recent losses of what was served, and of the `usual` mean.
      usual: the mean without the outliers. One of those would make any model look good beside it.
    """

    mean: CompensatedSum
    weight: Array
    ends: Array
    rounds: Array
    pardoned: Array
    wealth: Array
    misses: Array
    usual: Array

    @staticmethod
    def start(target: Target, dtype: np.dtype) -> "Floor":
        zero, pair = jnp.zeros((), dtype), jnp.zeros(2, dtype)
        mean = CompensatedSum.of(jnp.zeros_like(target.outcome(zero)))
        return Floor(mean, zero, pair, zero, zero, zero + 1, pair, mean.value)

    def serve(self, target: Target, gauge: Any, own: Array) -> Served:
        """Returns what is served in place of the model's `own` prediction."""
        baseline = target.baseline(gauge, self.mean.value, self.weight)
        stake = 2 * target.risk(own, baseline, self.ends)
        gate = jnp.clip(ratio(self.wealth, stake), 0, 1)
        is_open = (self.wealth >= stake) | (self.weight == 0)
        prediction = jnp.where(is_open, own, baseline + gate * (own - baseline))
        return Served(prediction, baseline, target.baseline(gauge, self.usual, self.weight))

    def add(
        self, target: Target, served: Served, y: Array, weight: Array, is_outlier: Array
    ) -> "Floor":
        """Pays the bettor for a row with the target `y`, and then moves the baseline."""
        wider = jnp.stack([jnp.minimum(self.ends[0], y), jnp.maximum(self.ends[1], y)])
        ends = jnp.where(self.weight > 0, wider, y)
        radius = target.radius(ends)
        misses = jnp.stack([target.miss(prediction, y) for prediction in served[:2]])

        # As the endowment grows, what was won or lost so far becomes a smaller share of it.
        before = target.radius(self.ends)
        kept = jnp.where(before > 0, ratio(before, radius) ** 2, 1)
        loss, baseline_loss = ratio(misses, radius) ** 2
        wealth = kept * self.wealth + (1 - kept) + weight * (baseline_loss - loss)

        total = self.weight + weight
        mean = self.mean.add(weight / total * (target.outcome(y) - self.mean.value))
        usual = self.usual + ~is_outlier * weight / total * (target.outcome(y) - self.usual)
        misses = jnp.stack([misses[0], target.miss(served.usual, y)])
        span = jnp.minimum(self.weight / RECENCY, _RECENT) + weight
        share = jnp.where(is_outlier, 0, weight / span)
        misses = jnp.hypot(root(1 - share) * self.misses, root(share) * misses)
        return self.replace(
            mean=mean, weight=total, ends=ends, wealth=wealth, misses=misses, usual=usual
        )

    def closed(self, weight: Array) -> "Floor":
        """Ends a round whose rows had this `weight`. A bettor that is broke gets a little more.

        One bad batch can leave a debt that this would never pay off, so some are cancelled.
        """
        rounds = self.rounds + 1
        # A first batch was served by no model, and the next must not find a good one held back.
        least = jnp.where(rounds == 1, jnp.minimum(weight, AMPLE), 1 / rounds)
        grant = jnp.clip(least - self.wealth, 0, weight / rounds)
        is_pardoned = (self.wealth + grant < 0) & (rounds >= _PARDON * self.pardoned)
        wealth = jnp.where(is_pardoned, 1 / rounds, self.wealth + grant)
        pardoned = jnp.where(is_pardoned, rounds, self.pardoned)
        return self.replace(rounds=rounds, pardoned=pardoned, wealth=wealth)

    def after(self, target: Target, mean: Any, ends: Any, losses: Any, rows: float) -> "Floor":
        """Returns the floor after a first round of so many `rows`, with these mean `losses`."""
        dtype, radius = self.weight.dtype, float(target.radius(ends))
        won = rows * (losses[1] - losses[0]) / radius**2 if radius else 0
        mean = np.pad(mean, (0, self.usual.size - len(mean))).reshape(self.usual.shape)
        floats: Any = functools.partial(np.asarray, dtype=dtype)
        return self.replace(
            mean=CompensatedSum.of(floats(mean)),
            weight=floats(rows),
            ends=floats(ends),
            rounds=floats(1),
            wealth=floats(1 + max(won, 0)),
            misses=floats(np.sqrt(losses)),
            usual=floats(mean),
        )
