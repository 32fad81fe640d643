"""A bank of exponential smoothers for one series, weighed by their errors so far.

Each smoother is a Holt-Winters recursion with its own fixed rates. It has a level, perhaps a trend
and perhaps seasons, and works on the values or on their logs. Nothing is fitted. The forecast is a
weighted mean, in which a smoother's weight falls steeply with its own past error.

An array with an entry for each smoother has the shape `[2, smoothers]`. Row 0 works on the values,
and row 1 on their logs.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select, static
from ctw_jax._xla.fusion import once
from ctw_jax._xla.logarithm import log
from ctw_jax.forecast.model.running import TINY, Bins, Cycle, recent_rate
from ctw_jax.tables.time import Season

# A level is a rate and an echo, which is the share of the last error that is left after a step. A
# slow level with an echo suits a series that strays and comes back, as the weather does.
_LEVELS = ((0.01, 0.0), (0.08, 0.0), (0.25, 0.0), (0.55, 0.0), (1.0, 0.0), (0.015, 0.93))
# A trend is a rate and a damping. These are no trend, the whole series' slope, and a recent slope.
_TRENDS = ((0.0, 0.0), (0.0, 1.0), (0.15, 0.95))
# Growth by a constant factor is damped, except by the smoothers whose line fits the whole past.
_LOG_DAMPING = 0.98
_MOST_GROWTH = 2  # It never rises by more than this many of the largest changes a step.
# These are the rates of the seasons, for a series that has none, one or two.
_SEASONS = (
    [()],
    [(0.0,), (0.05,), (0.3,)],
    [
        (0.0, 0.0),
        (0.05, 0.0),
        (0.3, 0.0),
        (0.8, 0.0),
        (0.0, 0.3),
        (0.0, 1.0),
        (0.05, 0.05),
        (0.3, 0.3),
    ],
)
_SEASON_PRIOR, _WALK_PRIOR = -1.0, 0.5  # These log odds go to a season, and to the level rate 1.
# A weight is the error to the power of minus this times the root of the number of errors.
_NEAR_STEEPNESS, _FAR_STEEPNESS = 1.5, 3.5
_NEAR_SHARE = 0.1  # Far ahead, the errors one step ahead have this share of their steepness.
_HEAD_START = 1.5  # But at first, what the seasons win by them counts this many times over.
# A season gets credit if it comes round to within so many usual changes, but only so much.
_CLOSE, _MOST_CREDIT = 2.0, 0.3
_SHORTEST_LEAP, _LONGEST_LEAP = 6, 48  # Far errors are over a season's steps, within these limits.
_MEMORY = 2000  # The errors of about this many rows count at most.
_UNSCORED = 2  # No smoother can know the trend before it has seen two values.
_OUTLIER, _SETTLED = 10, 5  # From the fifth value, a change is cut to ten times the largest so far.
_LARGEST_LOG = 350.0  # The square of this number's exponential is still finite.


class Rates(NamedTuple):
    """The fixed rates of every smoother. A season that a smoother lacks has the rate 0."""

    level: np.ndarray
    echo: np.ndarray
    trend: np.ndarray
    damping: np.ndarray
    seasons: tuple[np.ndarray, ...]


@functools.cache
def rates(seasons: int) -> Rates:
    """Returns the rates for a series with this many seasons, which is 0, 1 or 2."""
    rows = [(*a, *b, *c) for a, b, c in itertools.product(_LEVELS, _TRENDS, _SEASONS[seasons])]
    level, echo, trend, damping, *of_seasons = np.stack([np.transpose(rows)] * 2, axis=1)
    steady = (level[1] == _LEVELS[0][0]) & (trend[1] == 0)
    damping[1] = np.where(steady, damping[1], np.minimum(damping[1], _LOG_DAMPING))
    return Rates(level, echo, trend, damping, tuple(of_seasons))


class Line(Frozen):
    """Each smoother's level, the slope that it goes on with, and the error that it echoes."""

    level: Array
    trend: Array
    error: Array

    def steepened(self, slope: Array, steps: Array) -> "Line":
        """Returns the line as it would be if it had had this much more `slope` for some `steps`."""
        return Line(self.level + slope * steps, self.trend + slope, self.error)


class Score(Frozen):
    """Each smoother's recent mean error, and the weight that follows from it."""

    errors: Array
    weights: Array


class Gains(NamedTuple):
    """The shares of an error that went to the level and to each season, as a mean over the bank."""

    level: Array
    seasons: tuple[Array, ...]


class Use(NamedTuple):
    """What learns from a value.

    Attributes:
      line: whether the levels, the trends and the scores do. Only then is it a visit to its bins.
      seasons: whether the seasons do.
      new_level: whether every level takes the whole error, and no smoother is scored on it.
    """

    line: Array
    seasons: Array
    new_level: Array


class Smoothers(Frozen):
    """The state of the bank.

    Attributes:
      line: the levels and trends now.
      held: the same at the start of the present leap. Forecasts from it give the far errors.
      leapt: the steps since then.
      cycles: what each season adds to the level, in each of its bins.
      tilt: the slope that the first season took in during its first turn, and that is trend.
      origin: the tick of the first value.
      near: the scores one step ahead.
      far: the scores over a leap.
      count: how many values it has learned.
      age: how many steps those span.
      last: the last value.
      least: the least value.
      largest_change: the largest change from one value to the next.
      mean_change: the mean of those changes.
      squared: whether errors are squared, so that the forecast aims at the mean.
    """

    line: Line
    held: Line
    leapt: Array
    cycles: tuple[Cycle, ...]
    tilt: Array
    origin: Array
    near: Score
    far: Score
    count: Array
    age: Array
    last: Array
    least: Array
    largest_change: Array
    mean_change: Array
    squared: bool = static()

    @classmethod
    def start(cls, seasons: tuple[Season, ...], squared: bool) -> "Smoothers":
        """Returns the state before the first value."""
        zeros, zero = jnp.zeros(rates(len(seasons)).level.shape), jnp.zeros(())
        cycles = tuple(Cycle.start(season, zeros.shape) for season in seasons)
        line, score = Line(zeros, zeros, zeros), Score(zeros, zeros)
        return cls(
            line=line,
            held=line,
            leapt=zero,
            cycles=cycles,
            tilt=zeros,
            origin=zero,
            near=score,
            far=score,
            count=zero,
            age=zero,
            last=zero,
            least=zero + np.inf,
            largest_change=zero,
            mean_change=zero,
            squared=squared,
        )

    def tamed(self, value: Array) -> Array:
        """Cuts back an outlier. A lasting jump gets through, as the limit grows tenfold a row."""
        limit = _OUTLIER * self.largest_change
        cut = jnp.clip(value, self.last - limit, self.last + limit)
        return jnp.where((self.count >= _SETTLED) & (limit > 0), cut, value)

    def seasonal(self, clocks: Array, shapes: Iterable[Array]) -> Array | float:
        """Returns the seasons' part at `clocks`, from the `shapes` that the cycles hold there."""
        if not self.cycles:
            return 0.0
        return sum(shapes) - self.tilt * self.cycles[0].since(self.origin, clocks)[..., None, None]

    def forecast(self, steps: Array | np.ndarray, seasonal: Array | float) -> Array:
        """Returns the forecasts `[k]` for some `steps` `[k]` ahead, given the seasons' parts."""
        steps = steps[:, None, None]
        paths = self._path(self.line, steps) + seasonal
        weights = self.far.weights + (self.near.weights - self.far.weights) / jnp.maximum(steps, 1)
        shares = weights.sum(axis=-1)
        means = (weights * paths).sum(axis=-1) / jnp.maximum(shares, TINY)
        most = self.last + _MOST_GROWTH * jnp.maximum(steps[:, 0, 0], 1) * self.largest_change
        return shares[:, 0] * means[:, 0] + shares[:, 1] * jnp.minimum(_exp(means[:, 1]), most)

    def way_back(self, gap: Array, clock: Array, bins: Bins) -> Array:
        """Returns the step back to the first value as the first season comes round, and else 0.

        A season that climbs all through its first turn has looked like a trend until then.
        """
        if not bins:
            return jnp.zeros(())
        first = self.line.level[0, rates(len(bins)).seasons[0][0].argmax()]
        return jnp.where(self._comes_round(gap, clock, visits=bins[0][1]), first - self.last, 0)

    def learn(
        self, value: Array, gap: Array, clock: Array, bins: Bins, use: Use
    ) -> tuple["Smoothers", Gains]:
        """Takes in a value that came `gap` steps after the last.

        Args:
          value: the value, already tamed.
          gap: the steps since the last value.
          clock: the tick that places it in the seasons.
          bins: what each of the `cycles` holds for that tick.
          use: what learns from it.
        """
        seasonal = self.seasonal(clock, (shape for shape, _ in bins))
        level = self._along(self.line, gap)
        error = self._both_scales(value) - level - seasonal
        slope = jnp.zeros_like(error)
        if self.cycles:
            slope, level, error = self._untilted(level, error, gap, clock, visits=bins[0][1])
        to_level, to_trend, to_seasons = self._shares(gap, bins)
        to_level, to_trend = select(use.new_level, (1.0, 0.0), (to_level, to_trend))
        error, to_level, to_seasons = once((error, to_level, to_seasons), gap)

        new = self.replace(cycles=())._counted(value, gap, clock)
        trend = self.line.trend * _power(rates(len(bins)).damping, gap) + to_trend * error + slope
        left = jnp.where(self._ready(self.age, new.least), (1 - to_level) * error, 0)
        line = Line(level + to_level * error, trend, left)
        new = new.replace(
            line=line, tilt=self.tilt + slope, **self._leapt_on(line, slope, gap, use.new_level)
        )
        credit = self._credit(self.way_back(gap, clock, bins), value)
        new = new.replace(**self._scored(value, gap, seasonal, new, ~use.new_level, credit))
        cycles = tuple(
            cycle.put(clock, shape + jnp.where(use.seasons, share * error, 0), visits + use.line)
            for cycle, share, (shape, visits) in zip(self.cycles, to_seasons, bins, strict=True)
        )
        means = [jnp.sum(new.near.weights * share) for share in (to_level, *to_seasons)]
        new = select(use.line, new, self.replace(cycles=())).replace(cycles=cycles)
        return new, Gains(means[0], tuple(means[1:]))

    def _both_scales(self, value: Array) -> Array:
        positive = jnp.minimum(self.least, value) > 0
        return jnp.stack([value, log(jnp.where(positive, value, 1))])[:, None]

    def _shares(self, gap: Array, bins: Bins) -> tuple[Array, Array, list[Array]]:
        """Returns the shares of an error that go to the level, to the trend and to each season.

        The first season takes its share first, then the level, then the second season. While there
        are few values, each share is that of a least-squares fit to all of them.
        """
        fixed, n, steps = rates(len(bins)), self.count + 1, jnp.maximum(gap, 1)
        own = [
            jnp.where((rate > 0) & (n > 1), cycle.gain(rate, visits), 0)
            for cycle, rate, (_, visits) in zip(self.cycles, fixed.seasons, bins, strict=True)
        ]
        rest, trending = 1 - own[0] if own else 1, fixed.damping > 0
        to_level = jnp.maximum(
            fixed.level * steps / (fixed.level * (steps - 1) + 1),
            jnp.where(trending, 2 * (2 * n - 1) / (n * (n + 1)), 1 / n),
        )
        to_trend = fixed.level * jnp.maximum(fixed.trend, 1 / jnp.maximum(n - 1, 1))
        to_trend = jnp.where(trending & (n > 1), jnp.maximum(to_trend, 6 / (n * (n + 1))), 0)
        to_seasons = [*own[:1], *(gain * rest * (1 - to_level) for gain in own[1:])]
        return to_level * rest, to_trend * rest / steps, to_seasons

    def _counted(self, value: Array, gap: Array, clock: Array) -> "Smoothers":
        """Takes a value into the plain statistics of the series."""
        change = jnp.where(self.count > 0, jnp.abs(value - self.last), 0)
        return self.replace(
            origin=jnp.where(self.count == 0, clock, self.origin),
            count=self.count + 1,
            age=self.age + gap,
            last=value,
            least=jnp.minimum(self.least, value),
            largest_change=jnp.maximum(self.largest_change, change),
            mean_change=self.mean_change + (change - self.mean_change) / jnp.maximum(self.count, 1),
        )

    def _leapt_on(self, line: Line, slope: Array, gap: Array, ends: Array) -> dict[str, Any]:
        """Goes on with the present leap, or starts the next one from `line`.

        The first leap starts late, as a line that has seen nothing cannot tell the smoothers apart.
        """
        lands = (self.leapt + gap >= self._leap) | (self.age <= self._leap) | ends
        held = select(lands, line, self.held.steepened(slope, self.age - self.leapt - 1))
        return {"held": held, "leapt": jnp.where(lands, 0, self.leapt + gap)}

    @property
    def _leap(self) -> Array:
        """Leaps are short at first, or a short series would never have a far error."""
        period = self.cycles[0].season.period if self.cycles else 0
        whole = min(max(period, _SHORTEST_LEAP), _LONGEST_LEAP)
        return jnp.where(self.age < whole, _SHORTEST_LEAP, whole)

    def _untilted(
        self, level: Array, error: Array, gap: Array, clock: Array, visits: Array
    ) -> tuple[Array, Array, Array]:
        """Tells the trend from the first season, once that has come full circle.

        In its first turn the season takes all of each error, and so any trend with it. The first
        error of the next turn is the rise over one period. A smoother that has both a season and a
        trend then moves that slope from the one to the other.

        Returns:
          That slope, which is 0 in any other row, and the level and the error once it is moved.
        """
        cycle, fixed = self.cycles[0], rates(len(self.cycles))
        period, into_turn = cycle.season.period, cycle.since(self.origin, clock)
        has_both = (fixed.damping > 0) & (fixed.seasons[0] > 0)
        rise = jnp.where(self._comes_round(gap, clock, visits) & has_both, error, 0)
        return rise / period, level + rise / period * (period + into_turn), error - rise

    def _comes_round(self, gap: Array, clock: Array, visits: Array) -> Array:
        """Whether this is the first value of the first season's second turn."""
        period, into_turn = self.cycles[0].season.period, self.cycles[0].since(self.origin, clock)
        turns = (self.age + gap - 1 - into_turn) / period
        return (jnp.abs(turns - 1) < 0.5) & (self.age - 1 < period) & (visits > 0)

    def _along(self, line: Line, steps: Array | np.ndarray) -> Array:
        damping = rates(len(self.cycles)).damping
        whole = damping / np.where(damping < 1, 1 - damping, 1)
        return line.level + line.trend * jnp.where(
            damping < 1, whole * (1 - _power(damping, steps)), steps
        )

    def _path(self, line: Line, steps: Array | np.ndarray) -> Array:
        return self._along(line, steps) + line.error * _power(rates(len(self.cycles)).echo, steps)

    def _ready(self, age: Array, least: Array, tested: bool = False) -> Array:
        """A smoother counts once it has seen its seasons through, and logs need positive values.

        Two values always lie on a line, so a trend needs a third. To be `tested`, a season whose
        bins are longer than a step must also have been scored on a whole bin.
        """
        fixed, seasons = rates(len(self.cycles)), [cycle.season for cycle in self.cycles]
        turns = [p + tested * (p > bins) * math.ceil(p / bins) for p, bins in seasons]
        pairs = zip(fixed.seasons, turns, strict=True)
        needed = np.max([0 * fixed.level, *((rate > 0) * turn for rate, turn in pairs)], axis=0)
        needed = np.maximum(needed, _UNSCORED * (fixed.damping > 0))
        return (age > needed) & (np.array([[True], [False]]) | (least > 0))

    def _errors(
        self, score: Score, paths: Array, value: Array, steps: Array, counts: Array
    ) -> Array:
        """Returns the next mean errors. A smoother that is not ready is charged the bank's."""
        squares = jnp.square(jnp.stack([paths[0], _exp(paths[1])]) - value) / steps
        errors = squares if self.squared else jnp.sqrt(squares)
        # A season can forecast the first value of its second turn, and is scored on it.
        has_season = sum(rates(len(self.cycles)).seasons) > 0
        ready = self._ready(self.age + has_season * (self.count >= _UNSCORED) * steps, self.least)
        errors, ready = once((errors, ready), steps)
        errors = jnp.where(ready, errors, jnp.sum(jnp.where(ready, score.weights * errors, 0)))
        scored = self.count - _UNSCORED
        rate = jnp.where(counts & (scored >= 0), recent_rate(jnp.maximum(scored, 0), _MEMORY), 0)
        return score.errors + rate * (jnp.minimum(errors, 1 / TINY) - score.errors)

    def _scored(
        self,
        value: Array,
        gap: Array,
        seasonal: Array | float,
        new: "Smoothers",
        counts: Array,
        credit: Array,
    ) -> dict[str, Score]:
        """Scores what each smoother foresaw for `value`. `new` has counted it already."""
        steps, fixed = jnp.maximum(gap, 1), rates(len(self.cycles))
        near = self._errors(self.near, self._path(self.line, gap) + seasonal, value, steps, counts)
        far = self._errors(
            self.far, self._path(self.held, self.leapt + gap) + seasonal, value, steps, counts
        )
        near, far = once((near * credit, far * credit), gap)
        count, power = jnp.minimum(new.count, _MEMORY), 0.5 if self.squared else 1.0
        by_near = -_NEAR_STEEPNESS * power * jnp.sqrt(count) * log(near + TINY)
        by_far = -_FAR_STEEPNESS * power * jnp.sqrt(count / self._leap) * log(far + TINY)
        ready = self._ready(new.age, new.least, tested=True)
        prior = _SEASON_PRIOR * (sum(fixed.seasons) > 0) + _WALK_PRIOR * (fixed.level == 1)

        def shares(logs: Array) -> Array:
            logs = jnp.where(ready, logs + prior, -np.inf)
            logs = once(logs, gap)
            weights = jnp.exp(logs - logs.max())
            return weights / weights.sum()

        by_both = _NEAR_SHARE * by_near + by_far + self._head_start(by_near, ready, new.age)
        return {"near": Score(near, shares(by_near)), "far": Score(far, shares(by_both))}

    def _credit(self, way_back: Array, value: Array) -> Array:
        """Returns what each smoother's errors are multiplied by, which is 1 in all rows but one.

        A series that wanders would end its first turn far from where it began. If it comes back
        close to that, it speaks for a season more than the one error can show.
        """
        has_season = sum(rates(len(self.cycles)).seasons) > 0
        miss = jnp.abs(value - self.last - way_back) / (self.mean_change + TINY)
        return jnp.where(has_season & (way_back != 0), jnp.clip(miss / _CLOSE, _MOST_CREDIT, 1), 1)

    def _head_start(self, by_near: Array, ready: Array, age: Array) -> Array | float:
        """Returns the log odds that the seasons have won one step ahead, in their second turn.

        No whole leap has yet put them to the test then, so the far errors cannot show their worth.
        """
        if not self.cycles:
            return 0.0
        has_season = sum(rates(len(self.cycles)).seasons) > 0
        best = [jnp.where(ready & own, by_near, -np.inf).max() for own in (has_season, ~has_season)]
        fading = jnp.clip(2 - age / self.cycles[0].season.period, 0, 1)
        return has_season * fading * _HEAD_START * jnp.maximum(best[0] - best[1], 0)


def _power(bases: np.ndarray, steps: Array | np.ndarray) -> Array:
    """Raises fixed `bases` to `steps`. Few of them differ, so it takes few exponentials."""
    powers = [(bases == b) * jnp.exp(steps * np.log(b)) for b in np.unique(bases) if b > 0]
    return functools.reduce(jnp.add, powers)


def _exp(logs: Array) -> Array:
    return jnp.exp(jnp.minimum(logs, _LARGEST_LOG))
