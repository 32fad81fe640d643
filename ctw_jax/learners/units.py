"""Typical sizes, learned online in a way that no single outlier can spoil."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax._numerics.sums import counted

FIRST = 3  # A unit starts as the median of this many sizes.
OUTLIER = 10  # In the unit of a gradient's coordinate, one size counts as at most this many units.
_LARGEST = 1e18  # Values that are divided by a unit stop here, so that their squares are finite.


class Units(Frozen):
    """The typical size of each coordinate of some vectors. Sizes that are zero do not count.

    Attributes:
      seen: how many sizes each coordinate has had.
      size: their mean. Until there is a median, it is the largest.
      least: the smallest size, which is needed only for the median.
    """

    seen: Array
    size: Array
    least: Array

    @staticmethod
    def unknown(shape: tuple[int, ...], dtype: np.dtype) -> "Units":
        """Makes units that have seen nothing."""
        return Units(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    @property
    def known(self) -> Array:
        """Each unit, or 0 where there is none yet."""
        return jnp.where(self.seen >= FIRST, self.size, 0)

    def add(
        self, sizes: Array, outlier: float, memory: int | None = None, recency: int = 1
    ) -> "Units":
        """Returns the units after `sizes`, each of which counts as at most `outlier` units.

        With a `memory`, the mean covers about that many sizes. Until then it covers about one in
        `recency` of those so far, so that it outgrows a bad start.
        """
        seen = counted(self.seen, sizes > 0)
        seen = seen if memory is None else jnp.minimum(seen, memory * recency)
        covered = (jnp.maximum(seen, 1).astype(sizes.dtype) + (recency - 1)) / recency
        change = jnp.minimum(sizes, outlier * self.size) - self.size
        size = self.size + change / covered
        size = jnp.where(seen == FIRST, jnp.clip(sizes, self.least, self.size), size)
        size = jnp.where(seen < FIRST, jnp.maximum(self.size, sizes), size)
        least = jnp.where(seen == 1, sizes, jnp.minimum(self.least, sizes))
        return select(sizes > 0, Units(seen, size, least), self)

    def divide(self, values: Any) -> Array:
        """Returns `values` `[..., dim]` in these units, and 0 where there is no unit yet."""
        known = self.seen >= FIRST
        ratios = values / jnp.where(known, self.size, 1)
        return jnp.where(known, jnp.clip(ratios, -_LARGEST, _LARGEST), 0)
