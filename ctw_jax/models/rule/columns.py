"""Brings raw numbers to a form that float32 can hold and that no outlier can spoil."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.learners.units import FIRST, Units
from ctw_jax.models.rule.brackets import Bracket
from ctw_jax.models.rule.clock import RECENCY, Moment

BODY = 5  # The body of a distribution is within this many units of its mean. The rest is its tail.
UNIT_MEMORY = 200  # A feature's unit covers about this many values.
_LARGEST = 1e36  # Values stop here, so that a few of them can be added up in float32.


class Origin(Frozen):
    """The point from which each column is measured, which is the median of its first three values.

    A reading is a pair `[2, ...]`: the value in the state's precision, and what rounding dropped
    from it. So the difference of two readings is exact, even for Unix times in float32.

    Attributes:
      seen: how many values each column has had, up to three.
      reading: the origin. Until there is a median, it is the last value.
      low: the least of the first two values, until there is a median.
      high: the greatest of them.
    """

    seen: Array
    reading: Array
    low: Array
    high: Array

    @staticmethod
    def unknown(shape: tuple[int, ...], dtype: np.dtype) -> "Origin":
        zeros = jnp.zeros(shape, dtype)
        return Origin(jnp.zeros(shape, jnp.int32), jnp.stack([zeros, zeros]), zeros, zeros)

    def measure(self, reading: Array) -> Array:
        """Returns the distance from the origin, which is 0 until there is one."""
        distance = (reading[0] - self.reading[0]) + (reading[1] - self.reading[1])
        return jnp.where(self.seen < FIRST, 0, jnp.clip(distance, -_LARGEST, _LARGEST))

    def locate(self, distance: Array) -> Array:
        """Undoes `measure`."""
        return self.reading[0] + (self.reading[1] + distance)

    def moved(self, reading: Array, distance: Array | float) -> "Origin":
        """Returns the origin from which `reading` lies at this `distance`."""
        return self.replace(reading=jnp.stack([reading[0], reading[1] - distance]))

    def add(self, reading: Array) -> "Origin":
        """Returns the origin after a reading, in which a value that is not finite is missing."""
        value = reading[0]
        is_first, is_last = self.seen == 0, self.seen == FIRST - 1
        median = jnp.where(is_last, jnp.clip(value, self.low, self.high), value)
        low = jnp.where(is_first, value, jnp.minimum(self.low, value))
        high = jnp.where(is_first, value, jnp.maximum(self.high, value))
        new = Origin(
            self.seen + 1,
            jnp.stack([median, jnp.where(median == value, reading[1], 0)]),
            jnp.where(is_last, 0, low),
            jnp.where(is_last, 0, high),
        )
        return select(jnp.isfinite(value) & (self.seen < FIRST), new, self)


class Numbers(NamedTuple):
    """The numeric features of one row.

    Attributes:
      values: their distances from the origin. One that is missing is taken as its mean.
      body: their distances from the mean, as far as those lie within `BODY` units.
      tail: the rest of those distances.
      trust: 1, or less if a value is far out where the last one was not, as a typing error is.
    """

    values: Array
    body: Array
    tail: Array
    trust: Array


class Columns(Frozen):
    """What is known of each numeric feature by itself.

    Attributes:
      origin: the point from which it is measured.
      mean: its running mean.
      units: how far from the mean it has lately been.
      last: where its last value was.
    """

    origin: Origin
    mean: Array
    units: Units
    last: Bracket

    @staticmethod
    def start(count: int, dtype: np.dtype) -> "Columns":
        zeros = jnp.zeros(count, dtype)
        origin, units = Origin.unknown((count,), dtype), Units.unknown((count,), dtype)
        return Columns(origin, zeros, units, Bracket(zeros, zeros))

    def read(self, reading: Array) -> Numbers:
        """Splits a row's numbers into their bodies and their tails."""
        values = jnp.where(jnp.isfinite(reading[0]), self.origin.measure(reading), self.mean)
        deviations = values - self.mean
        edge = BODY * self.units.known
        body = jnp.clip(deviations, -edge, edge)
        expected = jnp.where(edge > 0, edge + jnp.abs(self.last.middle - self.mean), 0)
        surprise = jnp.max(ratio(jnp.abs(deviations), expected))
        return Numbers(values, body, deviations - body, 1 / jnp.maximum(surprise, 1))

    def add(self, reading: Array, numbers: Numbers, now: Moment) -> "Columns":
        """Returns the statistics after a row."""
        # A repeated value says nothing of the unit, or that of a rare flag would shrink to 0.
        is_there = jnp.isfinite(reading[0])
        fresh = is_there & ~self.last.holds(numbers.values)
        sizes = jnp.where(fresh, jnp.abs(numbers.values - self.mean), 0)
        units = self.units.add(sizes, BODY, UNIT_MEMORY, RECENCY)
        last = select(is_there, self.last.moved_to(numbers.values, units.size), self.last)
        share = jnp.minimum(RECENCY * now.weight / (now.rows + RECENCY), 1)
        return Columns(self.origin.add(reading), self.mean + share * numbers.body, units, last)
