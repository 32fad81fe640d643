"""Sets aside the values of a series that nothing in its past accounts for.

A value is doubted if it is many typical errors from the smoothers' forecast, and if neither its
place in a season nor its other columns have brought such a surprise before. The smoothers do not
learn from it, so an outlier or a short dip leaves no trace in the level, the trend or the seasons.
From the second such value in a row the forecast follows them, and in the end they are the level.
In a series whose surprises often last, they are believed at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.logarithm import log
from ctw_jax.forecast.model.running import TINY, Bins, Cycle, recent_rate
from ctw_jax.tables.time import Season

_LIMIT = 6.0  # A value is doubted beyond this many typical errors, or more while those are few,
_PRECEDENT = 3.0  # and beyond this many times the surprise that its bin or its flags have brought.
# This many doubted values in a row, on one side, are a new level: with no season, and with one.
_PATIENCE = 4, 12
# Nothing is set aside while large surprises have lasted over this many times as often as not,
_OFTEN = 4.0
_LASTING_MEMORY = 2000  # in about this many rows.
_SETTLED, _MEMORY = 4, 200  # The typical error rests on at least and at most so many errors.
_LEAST_ERROR = 0.1  # It counts as at least this share of the typical change, and so never as 0.
# A bin's errors start as if they had been typical for some turns, and cover at most so many.
_PRIOR_TURNS, _MOST_TURNS = 6, 50
_RARE = 0.1  # A flag is rare if it has come with less than this share of the rows.
_CHANCE = 1e-3  # A flag closes a series once its zeros are less likely than this to be chance.


class Verdict(NamedTuple):
    """What to do with a value.

    Attributes:
      run: how many values in a row have been doubted with this one, or 0 if it is believed.
      low: whether it falls short by half the limit, as a period that is incomplete may.
      aside: whether the smoothers must pass over it.
      settles: whether they must take it as their new level.
      bounded: whether it has been checked, and cannot be a lone outlier.
      error: the size of the surprise, cut back to the limit.
    """

    run: Array
    low: Array
    aside: Array
    settles: Array
    bounded: Array
    error: Array


class Doubt(Frozen):
    """What a series' surprises have been. A flag is a category, or a column's being 0 or set.

    Attributes:
      last: the last value, or NaN.
      typical: the recent mean size of the surprises, but for zeros and all but the first of a run.
      count: how many of those there have been.
      cycles: in each bin, the largest surprise, which fades, and their mean over `typical` less 1.
      flags: the rows that had each flag, the zeros among them, and their mean surprise. The last
        flag is one that every row has.
      excess: the mean of those means over the bins of the first season.
      waited: the steps that the smoothers have passed over since their last value.
      run: as in `Verdict`, for the last value.
      offset: the last surprise.
      lasting: the large surprises that have lately lasted, less `_OFTEN` for each that has not.
    """

    last: Array
    typical: Array
    count: Array
    cycles: tuple[Cycle, ...]
    flags: Array
    excess: Array
    waited: Array
    run: Array
    offset: Array
    lasting: Array

    @classmethod
    def start(cls, seasons: tuple[Season, ...], flags: int) -> "Doubt":
        """Returns the state before the first value."""
        zero, cycles = jnp.zeros(()), tuple(Cycle.start(season, (2,)) for season in seasons)
        return cls(zero + np.nan, zero, zero, cycles, jnp.zeros((3, flags)), *[zero] * 5)

    @property
    def shift(self) -> Array:
        """What to add to the smoothers' forecast."""
        return jnp.where((self.run > 1) & (self.waited > 0), self.offset, 0)

    def closes(self, flags: Array) -> Array:
        """Whether one of a row's `flags` has nearly always come with a value of 0."""
        rows, zeros, _ = self.flags
        otherwise = (zeros[-1] - zeros + 1) / (rows[-1] - rows + 2)
        unlikely = zeros * log(otherwise) < np.log(_CHANCE)
        return jnp.any(((flags > 0) & (zeros >= 0.9 * rows) & unlikely)[:-1])

    def rarest(self, flags: Array) -> Array:
        """Returns the place of the rarest of a row's `flags`, or -1 if none of them is rare."""
        rows = jnp.where(flags > 0, self.flags[0], np.inf)
        is_rarest = (rows == rows.min()) & (rows < _RARE * self.flags[0, -1])
        return jnp.where(is_rarest, np.arange(len(flags)), -1).max()

    def allowed(self, surprise: Array, bins: Bins, flags: Array, foreseen: Array) -> Array:
        """Returns how large a `surprise` may be, given the past ones and one that is `foreseen`."""
        sizes = [jnp.abs(foreseen), jnp.max(flags * self.flags[2])]
        for notes, visits in bins:
            # The first turn's surprise was the season's shape, and a peak can fail only once over.
            fails = (visits == 0) & (notes[0] * surprise < 0)
            sizes.append(jnp.abs(notes[0]) / jnp.where(fails, _PRECEDENT, 1))
        return _PRECEDENT * jnp.stack(sizes).max()

    def judge(
        self, surprise: Array, shut: Array, gap: Array, step: Array, allowed: Array
    ) -> Verdict:
        """Judges a value that came `gap` steps after the last. It is `shut` if a flag made it 0."""
        size, typical = jnp.abs(surprise), jnp.maximum(self.typical, _LEAST_ERROR * step)
        limit = _LIMIT * (1 + _LIMIT / (self.count + 1)) * typical * jnp.sqrt(jnp.maximum(gap, 1))
        judged = (self.count >= _SETTLED) & (step > 0)
        low = judged & ~shut & (-surprise > jnp.maximum(limit, allowed) / 2)
        # A dip often ends little by little, so it takes less to go on with a run than to start one.
        goes_on = (self.run > 0) & (surprise * self.offset > 0)
        limit = jnp.where(goes_on, limit / 2, jnp.maximum(limit, allowed))
        run = jnp.where(judged & (size > limit) & ~shut, goes_on * self.run + 1, 0)
        doubted, patience = (run > 0) & (self.lasting < _OFTEN), _PATIENCE[bool(self.cycles)]
        settles = doubted & (run >= patience)
        aside = jnp.where(shut, judged & (size > 2 * typical), doubted & ~settles)
        error = jnp.where(judged, jnp.minimum(size, limit), size)
        return Verdict(run, low, aside, settles, judged & (run != 1), error)

    def learn(
        self, value: Array, surprise: Array, gap: Array, verdict: Verdict, flags: Array
    ) -> "Doubt":
        """Takes in a value and its verdict, but for the cycles."""
        rows, zeros, means = self.flags
        means += flags * (jnp.abs(surprise) - means) / (rows + 1)
        rate = jnp.where((value != 0) & (verdict.run < 2), recent_rate(self.count, _MEMORY), 0)
        stays = jnp.abs(value - self.last) < jnp.abs(value - self.last + self.offset)
        # Surprises of half the limit count too, as doubted ones are too rare to learn from in time.
        was_large = (jnp.abs(self.offset) > _LIMIT / 2 * self.typical) & (self.run < 2)
        lasted = jnp.where(was_large & (self.count > _SETTLED), jnp.where(stays, 1, -_OFTEN), 0)
        return self.replace(
            typical=self.typical + rate * (verdict.error - self.typical),
            count=self.count + (value != 0),
            flags=jnp.stack([rows + flags, zeros + flags * (value == 0), means]),
            waited=jnp.where(verdict.aside, self.waited + gap, 0),
            run=jnp.where(verdict.settles, 0, verdict.run),
            offset=surprise,
            lasting=(1 - 1 / _LASTING_MEMORY) * self.lasting + lasted,
        )

    def spread(self, bins: Bins) -> Array:
        """Returns the usual error in a bin of the first season, over the mean of all its bins."""
        return (1 + bins[0][0][1]) / (1 + self.excess) if bins else jnp.ones(())

    def noted(
        self, clock: Array, bins: Bins, surprise: Array, error: Array, where: Array, known: Array
    ) -> "Doubt":
        """Notes a surprise in the cycles, if `where`. Its error counts if its bin was `known`."""
        cycles, changes, counts = [], [], where & known & (self.typical > 0)
        for cycle, (notes, visits) in zip(self.cycles, bins, strict=True):
            period, size = cycle.season
            faded = notes[0] * 0.5 ** (size / period)
            largest = jnp.where(jnp.abs(surprise) > jnp.abs(faded), surprise, faded)
            rate = jnp.maximum(1 / (visits + 1 + _PRIOR_TURNS), 1 / _MOST_TURNS)
            excess = jnp.minimum(error / (self.typical + TINY), size) - 1
            change = jnp.where(counts, rate * (excess - notes[1]), 0)
            new = jnp.stack([jnp.where(where, largest, notes[0]), notes[1] + change])
            cycles.append(cycle.put(clock, new, visits + counts))
            changes.append(change / size)
        return self.replace(cycles=tuple(cycles), excess=self.excess + sum(changes[:1]))
