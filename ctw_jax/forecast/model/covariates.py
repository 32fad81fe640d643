"""What a row's other columns add to the smoothers' forecast, at any horizon.

The smoothers already foresee whatever is usual about a column, such as its mean and its season. So
each column is smoothed at the same rates as the target, and the target's surprise is regressed on
the columns' surprises. A column that is not known for a row has no surprise, and adds nothing.
"""

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.forecast.model.running import TINY, Bins, Cycle, Duel, recent_rate
from ctw_jax.forecast.model.smoothers import Gains
from ctw_jax.tables.time import Season

_MEMORY = 10_000  # This many rows count at most, which is enough for a holiday to come again.
_OUTLIER = 10  # A surprise is clipped to this many times the column's largest so far.
_ROBUST = 2.0  # What the fit leaves of an error counts as at most this many times its mean size.
_SHRINKAGE = 2.0  # A weight is halved if its t statistic is the root of this.


class Covariates(Frozen):
    """An online least-squares fit. Its arrays have an entry for each column.

    Attributes:
      level: the smoothed value, or NaN before the first.
      cycles: what each season adds to that.
      largest: the largest surprise so far.
      gram: the mean product of each two columns' surprises.
      moments: the mean product of a column's surprise and the target's.
      noise: the mean square of what is left of the target's surprise.
      weights: the effect of each column.
      duel: the errors without the effects and with them.
    """

    level: Array
    cycles: tuple[Cycle, ...]
    largest: Array
    gram: Array
    moments: Array
    noise: Array
    weights: Array
    duel: Duel

    @classmethod
    def start(cls, seasons: tuple[Season, ...], columns: int) -> "Covariates":
        """Returns the state before the first row."""
        zeros, gram = jnp.zeros(columns), jnp.zeros((columns, columns))
        cycles = tuple(Cycle.start(season, (columns,)) for season in seasons)
        return cls(zeros + jnp.nan, cycles, zeros, gram, zeros, jnp.zeros(()), zeros, Duel.start())

    def surprises(self, values: Array, bins: Bins) -> Array:
        """Returns each value less its forecast, given what the `cycles` hold for this row."""
        found = values - self.level - sum(shape for shape, _ in bins)
        limit = jnp.where(self.largest > 0, _OUTLIER * self.largest, jnp.inf)
        return jnp.where(jnp.isnan(found), 0, jnp.clip(found, -limit, limit))

    def is_blind(self, values: Array) -> Array:
        """Whether a row has none of the columns, though earlier rows had some."""
        return jnp.isnan(values).all() & ~jnp.isnan(self.level).all()

    @property
    def explained(self) -> Array:
        """The share of the recent error that the effects have taken away."""
        without, with_them = self.duel.errors
        return jnp.where(with_them < without, 1 - with_them / without, 0)

    def effect(self, surprises: Array) -> Array:
        """Returns what to add to the forecast. It counts only as far as it has helped so far."""
        return self.duel.share * jnp.sum(self.weights * surprises)

    def learn(
        self,
        values: Array,
        error: Array,
        clock: Array,
        bins: Bins,
        gains: Gains,
        where: Array,
    ) -> "Covariates":
        """Takes in a row in which the smoothers were off by `error`, if `where`."""
        x = self.surprises(values, bins)
        left = error - jnp.sum(self.weights * x)
        duel = self.duel.add(jnp.abs(jnp.stack([error, left])), where)
        limit = _ROBUST * duel.errors[1]
        error, left = error - left + jnp.clip(left, -limit, limit), jnp.clip(left, -limit, limit)
        count = jnp.minimum(self.duel.count + 1, _MEMORY)
        rate = recent_rate(self.duel.count, _MEMORY)
        gram = self.gram + rate * (x[:, None] * x[None] - self.gram)
        moments = self.moments + rate * (x * error - self.moments)
        noise = self.noise + rate * (left**2 - self.noise)
        sizes = jnp.sum(gram * jnp.eye(len(x)), axis=1)
        # A column gets a ridge that is the larger, the less it is known to matter.
        strength = jnp.square(moments / jnp.sqrt(jnp.maximum(sizes, TINY))) * count
        ridge = sizes * jnp.minimum(_SHRINKAGE * noise / jnp.maximum(strength, TINY), _MEMORY)
        weights = _descend(gram, ridge, sizes, moments, self.weights)

        fitted = Covariates(self.level, (), self.largest, gram, moments, noise, weights, duel)
        new = select(where & (x != 0).any(), fitted, self.replace(cycles=()))
        level = jnp.where(jnp.isnan(self.level), values, self.level + gains.level * x)
        level, largest = select(
            where, (level, jnp.maximum(self.largest, jnp.abs(x))), (self.level, self.largest)
        )
        cycles = tuple(
            cycle.put(clock, shape + jnp.where(where, gain * x, 0), visits)
            for cycle, gain, (shape, visits) in zip(self.cycles, gains.seasons, bins, strict=True)
        )
        return new.replace(level=level, largest=largest, cycles=cycles)


def _descend(gram: Array, ridge: Array, sizes: Array, moments: Array, weights: Array) -> Array:
    """Takes one step toward the ridge solution, of the best length.

    The problem changes little from row to row, so one step a row keeps up with it. That costs
    O(columns**2), where solving it would cost O(columns**3).
    """

    def times(vector: Array) -> Array:
        return jnp.sum(gram * vector[None], axis=1) + ridge * vector

    slope = moments - times(weights)
    way = jnp.where(sizes > 0, slope / jnp.maximum(sizes + ridge, TINY), 0)
    return weights + way * (jnp.sum(way * slope) / jnp.maximum(jnp.sum(way * times(way)), TINY))
