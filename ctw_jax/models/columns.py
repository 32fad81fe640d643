"""Brings raw columns to a form that float32 can hold and that no wild value can spoil."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.learners.units import FIRST, Units
from ctw_jax.models.constants import OUTLIER, SHORT

_LARGEST = 1e36  # Values stop here, so that a few of them can be added up in float32.


class Origin(Frozen):
    """The point from which each column is measured, which is the median of its first three values.

    A reading is a pair `[2, ...]`: the value in the state's precision, and what rounding dropped
    from it. So the difference of two readings is exact, even for Unix times in float32.

    Attributes:
      seen: how many values each column has had, up to three.
      reading: the origin. Until there is a median, it is the last value.
      low: the least of the first two values.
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
        distance = jnp.clip(jnp.sum(reading - self.reading, axis=0), -_LARGEST, _LARGEST)
        return jnp.where(self.seen < FIRST, 0, distance)

    def add(self, reading: Array) -> "Origin":
        """Returns the origin after a reading, in which a value that is not finite is missing."""
        value, first, third = reading[0], self.seen == 0, self.seen == FIRST - 1
        median = jnp.where(third, jnp.clip(value, self.low, self.high), value)
        new = Origin(
            self.seen + 1,
            jnp.stack([median, jnp.where(median == value, reading[1], 0)]),
            jnp.where(first, value, jnp.minimum(self.low, value)),
            jnp.where(first, value, jnp.maximum(self.high, value)),
        )
        return select(jnp.isfinite(value) & (self.seen < FIRST), new, self)


class Columns(Frozen):
    """What is known of each feature by itself.

    Attributes:
      origin: the point from which it is measured.
      mean: its running mean.
      units: how far from the mean it has lately been.
    """

    origin: Origin
    mean: Array
    units: Units

    @staticmethod
    def start(dim: int, dtype: np.dtype) -> "Columns":
        shape = (dim,)
        return Columns(
            Origin.unknown(shape, dtype), jnp.zeros(dim, dtype), Units.unknown(shape, dtype)
        )

    def values(self, reading: Array) -> Array:
        """Returns a row as distances from the origin. A missing feature is taken as its mean."""
        return jnp.where(jnp.isfinite(reading[0]), self.origin.measure(reading), self.mean)

    def deviations(self, values: Array) -> Array:
        """Returns the distances from the mean, with wild ones cut back."""
        return cut(values - self.mean, self.units.known)

    def add(self, reading: Array, share: Array) -> "Columns":
        """Returns the statistics after a row, which gets `share` of the weight in the mean."""
        values = self.values(reading)
        # Values next to the mean do not count, or the unit of a sparse feature would shrink to 0.
        sizes = jnp.abs(values - self.mean)
        sizes = jnp.where(OUTLIER * sizes > self.units.known, sizes, 0)
        return Columns(
            self.origin.add(reading),
            self.mean + share * self.deviations(values),
            self.units.add(sizes, OUTLIER, SHORT),
        )


def cut(values: Array, unit: Array) -> Array:
    """Cuts wild values back."""
    return jnp.clip(values, -OUTLIER * unit, OUTLIER * unit)
