"""Counts a model's rows, weighs them against each other, and lets the past fade."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.hashing import EXACT, hashed
from ctw_jax._numerics.pytrees import Frozen

RECENCY = 4  # A running mean gives a row this many times its share, so it outgrows a bad start.
# After n rows, a weight counts as at most this many typical ones times the root of n.
_HEAVIEST = 3


class Moment(NamedTuple):
    """What the parts of a model need to know of the row that they are learning from.

    Attributes:
      weight: the row's weight over the typical one. It is 1 if all rows weigh the same.
      rows: how many typical rows the model remembers, with this one.
      memory: the most that it will remember.
      stamp: the row's number. It starts again from 0 before a float32 would round it.
      key: the source of this row's random draws.
      is_wary: whether each output takes its rows to come sorted, as in `sorting.py`.
    """

    weight: Array
    rows: Array
    memory: Array
    stamp: Array
    key: Array
    is_wary: Any = np.zeros(1, bool)

    @property
    def share(self) -> Array:
        """The share of a typical row in a mean over all rows, and one imagined row before them."""
        return 1 / (self.rows + 1)

    @property
    def heft(self) -> Array:
        """The weight by which a step is damped, so that it cannot pass the target by far.

        It is the same for all but very heavy rows. If light rows were damped less than others, they
        would count for more than their weights say.
        """
        return jnp.maximum(self.weight / 2, 1)

    def span_since(self, stamp: Array) -> Array:
        """The memory, in visits, of a sum that was last visited at `stamp`.

        A row touches only a few nodes and categories. With this they still fade by the row.
        """
        waited = jnp.where(self.stamp > stamp, self.stamp - stamp, self.stamp - stamp + EXACT)
        return 1 + self.memory / waited


class Clock(Frozen):
    """The rows so far.

    Attributes:
      count: their number, up to the memory.
      rows: their effective number, which is that times their mean weight, over `typical`.
      typical: the mean of their weights, with each weighed by itself. So a few heavy rows among
        many light ones count as a few rows, and only the ratios of the weights matter. Both means
        favour recent rows, so one heavy row does not make all later ones light.
      stamp: as in `Moment`.
      seed: decides the random draws.
    """

    count: Array
    rows: Array
    typical: Array
    stamp: Array
    seed: Array

    @staticmethod
    def start(seed: Array, dtype: np.dtype) -> "Clock":
        zero = jnp.zeros((), dtype)
        return Clock(zero, zero, zero, zero, (hashed(seed) % np.uint32(EXACT)).astype(dtype))

    @property
    def key(self) -> Array:
        return hashed(self.seed, self.stamp)

    def tick(self, weight: Array, memory: Array) -> tuple["Clock", Moment]:
        """Returns the clock after a row with a positive `weight`, and that row's moment."""
        typical = jnp.where(self.typical > 0, self.typical, weight)
        relative = jnp.minimum(weight / typical, _HEAVIEST * jnp.sqrt(self.rows + 1))
        share, old_mean = RECENCY / (self.count + RECENCY), ratio(self.rows, self.count)
        mean = old_mean + share * (relative - old_mean)
        growth = (old_mean + share * (relative**2 - old_mean)) / mean
        count = jnp.minimum(self.count + 1, memory)
        rows = count * mean / growth
        stamp = jnp.where(self.stamp < EXACT - 1, self.stamp + 1, 0)
        clock = Clock(count, rows, typical * growth, stamp, self.seed)
        return clock, Moment(relative / growth, rows, memory, stamp, clock.key)

    def recounted(self, share: float) -> "Clock":
        """Counts only this `share` of the rows."""
        return self.replace(count=share * self.count, rows=share * self.rows)
