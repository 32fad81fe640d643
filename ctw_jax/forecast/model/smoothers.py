"""A bank of exponential smoothers for one series, weighed by their errors so far.

Each smoother is a Holt-Winters recursion with its own fixed rates. It has a level, perhaps a trend
and perhaps seasons, and works on the values or on their logs. Nothing is fitted. The forecast is a
weighted mean, in which a smoother's weight falls steeply with its own past error.

An array with an entry for each smoother has the shape `[2, smoothers]`. Row 0 works on the values,
and row 1 on their logs.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.logarithm import log
from ctw_jax._numerics.pytrees import Frozen, select, static
from ctw_jax.forecast.model.running import TINY, Cycle, recent_rate
from ctw_jax.tables.spacing import Season

# A level is a rate and an echo, which is the share of the last error that is left after a step. A
# slow level with an echo suits a series that strays and comes back, as the weather does.
_LEVELS = ((0.01, 0.0), (0.08, 0.0), (0.25, 0.0), (0.55, 0.0), (1.0, 0.0), (0.015, 0.93))
# A trend is a rate and a damping. These are no trend, the whole series' slope, and a recent slope.
_TRENDS = ((0.0, 0.0), (0.0, 1.0), (0.15, 0.95))
_LOG_DAMPING = 0.98  # Growth by a constant factor is never carried on without end.
_MOST_GROWTH = 2  # Nor does it rise by more than this many of the largest changes a step.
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
    damping[1] = np.minimum(damping[1], _LOG_DAMPING)
    return Rates(level, echo, trend, damping, tuple(of_seasons))


class Line(Frozen):
    """Each smoother's level, the slope that it goes on with, and the error that it echoes."""

    level: Array
    trend: Array
    error: Array


class Score(Frozen):
    """Each smoother's recent mean error, and the weight that follows from it."""

    errors: Array
    weights: Array


class Gains(NamedTuple):
    """The shares of an error that went to the level and to each season, as a mean over the bank."""

    level: Array
    seasons: tuple[Array, ...]


class Smoothers(Frozen):
    """The state of the bank.

    Attributes:
      line: the levels and trends now.
      held: the same at the start of the present leap. Forecasts from it give the far errors.
      leapt: the steps since then.
      cycles: what each season adds to the level, in each of its bins.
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
            line,
            line,
            zero,
            cycles,
            score,
            score,
            zero,
            zero,
            zero,
            zero + np.inf,
            zero,
            zero,
            squared,
        )

    def tamed(self, value: Array) -> Array:
        """Cuts back a wild value. A lasting jump gets through, as the limit grows tenfold a row."""
        limit = _OUTLIER * self.largest_change
        cut = jnp.clip(value, self.last - limit, self.last + limit)
        return jnp.where((self.count >= _SETTLED) & (limit > 0), cut, value)

    def forecast(self, steps: Array | np.ndarray, seasonal: Array | float) -> Array:
        """Returns the forecasts `[k]` for some `steps` `[k]` ahead, given the seasons' parts."""
        steps = steps[:, None, None]
        paths = self._path(self.line, steps) + seasonal
        weights = self.far.weights + (self.near.weights - self.far.weights) / jnp.maximum(steps, 1)
        shares = weights.sum(axis=-1)
        means = (weights * paths).sum(axis=-1) / jnp.maximum(shares, TINY)
        most = self.last + _MOST_GROWTH * jnp.maximum(steps[:, 0, 0], 1) * self.largest_change
        return shares[:, 0] * means[:, 0] + shares[:, 1] * jnp.minimum(_exp(means[:, 1]), most)

    def learn(
        self, value: Array, gap: Array, clock: Array, bins: list[tuple[Array, Array]], where: Array
    ) -> tuple["Smoothers", Gains]:
        """Takes in a value that came `gap` steps after the last, if `where`.

        Args:
          value: the value, already tamed.
          gap: the steps since the last value.
          clock: the tick that places it in the seasons.
          bins: what each of the `cycles` holds for that tick.
          where: whether to learn at all.
        """
        fixed, least = rates(len(self.cycles)), jnp.minimum(self.least, value)
        seasonal = sum(shape for shape, _ in bins)
        level = self._along(self.line, gap)
        error = jnp.stack([value, log(jnp.where(least > 0, value, 1))])[:, None] - level - seasonal

        # The first season takes its share of the error, then the level, then the second season.
        # While there are few values, each gain is that of a least-squares fit to all of them.
        n, steps, trending = self.count + 1, jnp.maximum(gap, 1), fixed.damping > 0
        own = [
            jnp.where((rate > 0) & (n > 1), cycle.gain(rate, visits), 0)
            for cycle, rate, (_, visits) in zip(self.cycles, fixed.seasons, bins, strict=True)
        ]
        rest = 1 - own[0] if own else 1
        to_level = jnp.maximum(
            fixed.level * steps / (fixed.level * (steps - 1) + 1),
            jnp.where(trending, 2 * (2 * n - 1) / (n * (n + 1)), 1 / n),
        )
        to_trend = fixed.level * jnp.maximum(fixed.trend, 1 / jnp.maximum(n - 1, 1))
        to_trend = jnp.where(trending & (n > 1), jnp.maximum(to_trend, 6 / (n * (n + 1))), 0)
        to_seasons = [*own[:1], *(gain * rest * (1 - to_level) for gain in own[1:])]
        trend = self.line.trend * _power(fixed.damping, gap) + to_trend * rest * error / steps
        left = jnp.where(self._ready(self.age, least), (1 - to_level * rest) * error, 0)
        line = Line(level + to_level * rest * error, trend, left)

        leapt, age = self.leapt + gap, self.age + gap
        near = self._errors(self.near, self._path(self.line, gap) + seasonal, value, steps)
        far = self._errors(self.far, self._path(self.held, leapt) + seasonal, value, steps)
        lands = (leapt >= self._leap) | (n == 1)
        change = jnp.where(n > 1, jnp.abs(value - self.last), 0)
        new = self.replace(
            line=line,
            held=select(lands, line, self.held),
            leapt=jnp.where(lands, 0, leapt),
            cycles=(),
            count=n,
            age=age,
            last=value,
            least=least,
            largest_change=jnp.maximum(self.largest_change, change),
            mean_change=self.mean_change + (change - self.mean_change) / jnp.maximum(n - 1, 1),
        )
        new = new.replace(**self._scores(near, far, self._ready(age, least), n))
        cycles = tuple(
            cycle.put(clock, shape + jnp.where(where, gain * error, 0), visits + where)
            for cycle, gain, (shape, visits) in zip(self.cycles, to_seasons, bins, strict=True)
        )
        means = [jnp.sum(new.near.weights * gain) for gain in (to_level * rest, *to_seasons)]
        new = select(where, new, self.replace(cycles=())).replace(cycles=cycles)
        return new, Gains(means[0], tuple(means[1:]))

    @property
    def _leap(self) -> float:
        period = self.cycles[0].season.period if self.cycles else 0
        return min(max(period, _SHORTEST_LEAP), _LONGEST_LEAP)

    def _along(self, line: Line, steps: Array | np.ndarray) -> Array:
        damping = rates(len(self.cycles)).damping
        whole = damping / np.where(damping < 1, 1 - damping, 1)
        return line.level + line.trend * jnp.where(
            damping < 1, whole * (1 - _power(damping, steps)), steps
        )

    def _path(self, line: Line, steps: Array | np.ndarray) -> Array:
        return self._along(line, steps) + line.error * _power(rates(len(self.cycles)).echo, steps)

    def _ready(self, age: Array, least: Array) -> Array:
        """A smoother counts once it has seen its seasons through, and logs need positive values.

        Two values always lie on a line, so a trend needs a third.
        """
        fixed = rates(len(self.cycles))
        pairs = zip(fixed.seasons, self.cycles, strict=True)
        needed = np.max([0 * fixed.level, *((r > 0) * c.season.period for r, c in pairs)], axis=0)
        needed = np.maximum(needed, _UNSCORED * (fixed.damping > 0))
        return (age > needed) & (np.array([[True], [False]]) | (least > 0))

    def _errors(self, score: Score, paths: Array, value: Array, steps: Array) -> Array:
        """Returns the next mean errors. A smoother that is not ready is charged the bank's."""
        squares = jnp.square(jnp.stack([paths[0], _exp(paths[1])]) - value) / steps
        errors, ready = (
            squares if self.squared else jnp.sqrt(squares),
            self._ready(self.age, self.least),
        )
        errors = jnp.where(ready, errors, jnp.sum(jnp.where(ready, score.weights * errors, 0)))
        scored = self.count - _UNSCORED
        rate = jnp.where(scored >= 0, recent_rate(jnp.maximum(scored, 0), _MEMORY), 0)
        return score.errors + rate * (jnp.minimum(errors, 1 / TINY) - score.errors)

    def _scores(self, near: Array, far: Array, ready: Array, count: Array) -> dict[str, Score]:
        count, power = jnp.minimum(count, _MEMORY), 0.5 if self.squared else 1.0
        by_near = -_NEAR_STEEPNESS * power * jnp.sqrt(count) * log(near + TINY)
        by_far = -_FAR_STEEPNESS * power * jnp.sqrt(count / self._leap) * log(far + TINY)
        fixed = rates(len(self.cycles))
        prior = _SEASON_PRIOR * (sum(fixed.seasons) > 0) + _WALK_PRIOR * (fixed.level == 1)

        def shares(logs: Array) -> Array:
            logs = jnp.where(ready, logs + prior, -np.inf)
            weights = jnp.exp(logs - logs.max())
            return weights / weights.sum()

        by_both = _NEAR_SHARE * by_near + by_far
        return {"near": Score(near, shares(by_near)), "far": Score(far, shares(by_both))}


def _power(bases: np.ndarray, steps: Array | np.ndarray) -> Array:
    """Raises fixed `bases` to `steps`. Few of them differ, so it takes few exponentials."""
    powers = [(bases == b) * jnp.exp(steps * np.log(b)) for b in np.unique(bases) if b > 0]
    return functools.reduce(jnp.add, powers)


def _exp(logs: Array) -> Array:
    return jnp.exp(jnp.minimum(logs, _LARGEST_LOG))
