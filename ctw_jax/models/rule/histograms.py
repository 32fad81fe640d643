"""How each number is distributed by itself. `explain` makes up its rows from this.

A value's bin follows from its sign and its power of two, so there is no range to choose, and a rare
flag has a bin of its own. Powers that are far apart share a bin, and the commoner one holds it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.hashing import EXACT
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax.models.rule.brackets import rounded
from ctw_jax.models.rule.clock import Moment

_POWERS = 16
GAP, _ORIGIN = 2 * _POWERS, 2 * _POWERS + 1  # These two bins come after those of the powers.
BINS = _ORIGIN + 1
_NEAR = 4  # A value within this factor of a bin's mean has the same power.


class Bins(NamedTuple):
    """Some bins: when each was last visited, and the weight, mean and deviation of its values."""

    stamp: Any
    weight: Any
    mean: Any
    deviation: Any

    @classmethod
    def of(cls, table: Any) -> "Bins":
        return cls(*(table[..., k] for k in range(4)))


class Histograms(Frozen):
    """The distances of the numbers from their origins.

    Attributes:
      table: a spare row, and then the `Bins` of one number after another.
      memory: about how many rows they cover.
    """

    table: Array
    memory: Array

    @staticmethod
    def start(numbers: int, dtype: np.dtype) -> "Histograms":
        return Histograms(jnp.zeros((1 + numbers * BINS, 4), dtype), jnp.ones((), dtype))

    def add(self, values: Array, is_gap: Array, now: Moment) -> tuple["Histograms", list[Patch]]:
        """Returns the histograms after a row, and the patches for their table."""
        places = _places(values, is_gap)
        old = Bins.of(read_rows_now(self.table, places))
        weight = faded(old.weight, now.span_since(old.stamp))
        values = jnp.where(is_gap, 0, values)
        sizes = jnp.abs(values), jnp.abs(old.mean)
        is_near = jnp.maximum(*sizes) <= _NEAR * jnp.minimum(*sizes)

        weight = jnp.where(is_near, weight + now.weight, weight - now.weight)
        share = jnp.where(is_near, ratio(now.weight, weight), weight < 0)
        step = values - old.mean
        deviation = root(1 - share) * jnp.hypot(old.deviation, root(share) * step)
        mean = jnp.where(share < 1, old.mean + share * step, rounded(values))
        new = Bins(jnp.full_like(mean, now.stamp), jnp.abs(weight), mean, deviation)
        return self.replace(memory=now.memory), [Patch(places, (jnp.stack(new, axis=-1),))]

    def bins(self, stamp: Any) -> Bins:
        """Returns the bins `[numbers, BINS]` in NumPy, as they have faded by the row `stamp`."""
        found = Bins.of(np.asarray(self.table, float)[1:].reshape(-1, BINS, 4))
        waited = (float(stamp) - found.stamp) % EXACT
        return found._replace(weight=found.weight * np.exp(-waited / float(self.memory)))


def _places(values: Array, is_gap: Array) -> Array:
    bits = lax.bitcast_convert_type(values.astype(np.float32), np.int32)
    power = (bits >> 23) & (_POWERS - 1)
    bins = jnp.where(values < 0, _POWERS + power, power)
    bins = jnp.where(is_gap, GAP, jnp.where(values == 0, _ORIGIN, bins))
    return 1 + BINS * jnp.arange(len(values), dtype=np.int32) + bins
