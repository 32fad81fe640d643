"""Small running statistics that the parts of the model share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select, static
from ctw_jax._xla.logarithm import log
from ctw_jax._xla.rows import read_rows, read_rows_now, write_rows
from ctw_jax.tables.time import Season

TINY = 1e-300  # This keeps zero out of a logarithm or a divisor.
_BIN_EDGE = 1e-6  # A tick on the edge of a bin belongs to that bin, whatever the rounding.
_DUEL_MEMORY = 1000  # The errors of about this many rows count at most.
_DOUBT = 1.0  # A challenger starts with these log odds against it.
Bins = list[tuple[Array, Array]]  # What `Cycle.get` gives for one tick, in each season.


def recent_rate(count: Array, memory: float) -> Array:
    """The share of a new value beside `count` earlier ones, in a mean that favours the later."""
    return jnp.maximum(3 / (count + 3), 1 / memory)


class Cycle(Frozen):
    """An array for each bin of a season, and how often each bin has been written."""

    shapes: Array
    visits: Array
    season: Season = static()

    @classmethod
    def start(cls, season: Season, shape: tuple[int, ...]) -> "Cycle":
        """Makes a cycle of zeros."""
        return cls(jnp.zeros((season.bins, *shape)), jnp.zeros(season.bins), season)

    def get(self, clock: Array) -> tuple[Array, Array]:
        """Returns the array and the visits at one tick, in a round that will then `put` them."""
        shapes, visits = read_rows_now((self.shapes, self.visits), self._bins(clock[None]))
        return shapes[0], visits[0]

    def put(self, clock: Array, shape: Array, visits: Array) -> "Cycle":
        """Returns the cycle with a new array and count at one tick."""
        rows = shape[None], visits[None]
        shapes, visits = write_rows((self.shapes, self.visits), self._bins(clock[None]), rows)
        return self.replace(shapes=shapes, visits=visits)

    def at(self, clocks: Array) -> Array:
        """Returns the arrays `[k, ...]` at several ticks."""
        return read_rows(self.shapes, self._bins(clocks))

    def gain(self, rate: np.ndarray, visits: Array) -> Array:
        """The share of an error that a bin takes, for a `rate` per turn of the season."""
        return jnp.maximum(rate * self.season.bins / self.season.period, 1 / (visits + 1))

    def since(self, origin: Array, clocks: Array) -> Array:
        """Returns the steps from the bin of the tick `origin` on to the bins of `clocks`."""
        period, bins = self.season
        return (self._bins(clocks) - self._bins(origin)) % bins * (period / bins)

    def _bins(self, clocks: Array) -> Array:
        period, bins = self.season
        return (clocks % period * (bins / period) + _BIN_EDGE).astype(jnp.int32) % bins


class Duel(Frozen):
    """The recent mean errors of two forecasts, of which the second is the challenger."""

    errors: Array
    count: Array

    @classmethod
    def start(cls) -> "Duel":
        """Makes a duel in which neither has erred yet."""
        return cls(jnp.zeros(2), jnp.zeros(()))

    @property
    def share(self) -> Array:
        """The challenger's weight in a mean of the two."""
        logs, count = log(self.errors + TINY), jnp.minimum(self.count, _DUEL_MEMORY)
        return jax.nn.sigmoid(2 * jnp.sqrt(count) * (logs[0] - logs[1]) - _DOUBT)

    def add(self, errors: Array, where: Array, memory: float = _DUEL_MEMORY) -> "Duel":
        """Returns the duel after a round with these two `errors`, if `where`."""
        errors = self.errors + recent_rate(self.count, memory) * (errors - self.errors)
        return select(where, Duel(errors, self.count + 1), self)


class Mean(Frozen):
    """A running mean that ignores NaN."""

    total: Array
    count: Array

    @property
    def value(self) -> Array:
        return jnp.where(self.count > 0, self.total / jnp.maximum(self.count, 1), np.nan)

    def add(self, value: Array) -> "Mean":
        """Returns the mean with one more value."""
        known = ~jnp.isnan(value)
        return Mean(self.total + jnp.where(known, value, 0), self.count + known)


class Size(Frozen):
    """The typical size of the values that are not 0.

    It is the fourth power of their mean fourth root, which an outlier hardly moves.
    """

    roots: Mean

    @property
    def value(self) -> Array:
        return jnp.where(self.roots.count > 0, self.roots.value**4, 0)

    def add(self, value: Array) -> "Size":
        """Returns the size with one more value."""
        return Size(
            self.roots.add(jnp.where(value == 0, np.nan, jnp.sqrt(jnp.sqrt(jnp.abs(value)))))
        )


class Track(Frozen):
    """The running statistics of a column of numbers, or of several along a last axis.

    Attributes:
      latest: the last few values, newest first, with gaps filled by the value before.
      mean: the mean of the medians of three values in a row, which leaves out single spikes.
      spread: the typical size of a value less the mean.
      step: the typical size of a value less the one before.
    """

    latest: Array
    mean: Mean
    spread: Size
    step: Size

    @classmethod
    def start(cls, reach: int, shape: tuple[int, ...] = ()) -> "Track":
        """Makes a track that remembers `reach` values."""
        none = Mean(jnp.zeros(shape), jnp.zeros(shape))
        return cls(jnp.full((reach, *shape), np.nan), none, Size(none), Size(none))

    def waited(self, steps: Array) -> "Track":
        """Returns the track after some `steps` with no value."""
        places = jnp.maximum(jnp.arange(len(self.latest)) - steps, 0).astype(jnp.int32)
        return self.replace(latest=read_rows(self.latest, places))

    def filled(self, value: Array) -> Array:
        """Returns `value`, or the last one where it is missing."""
        return jnp.where(jnp.isnan(value), self.latest[0], value)

    def add(self, value: Array) -> "Track":
        """Returns the track after `value`."""
        last, before = self.latest[:2]
        median = jnp.clip(value, jnp.minimum(last, before), jnp.maximum(last, before))
        return Track(
            jnp.concatenate([self.filled(value)[None], self.latest[:-1]]),
            self.mean.add(median),
            self.spread.add(value - self.mean.value),
            self.step.add(value - last),
        )


def in_units(values: Array, unit: Size, limit: float) -> Array:
    """Returns `values` over the `unit`, clipped to `limit`. It is 0 where either is not known."""
    ratios = values / jnp.where(unit.value > 0, unit.value, np.nan)
    return jnp.where(jnp.isnan(ratios), 0, jnp.clip(ratios, -limit, limit))
