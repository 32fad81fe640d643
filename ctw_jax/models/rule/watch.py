"""Notices when a regressor has become far worse than the mean of the last targets.

That happens when it has learned targets in another unit, and the old unit comes back. Left alone,
its terms would learn to cancel each other's large values, and would never be precise again. So
while it is lost, it remembers only a few rows, and its bounds follow the last targets alone.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.rule.clock import Moment

LOST_MEMORY = 30  # A model that is lost remembers this many rows.
_LOST, _FOUND = 3, 1.5  # It is lost once its errors are so many spreads, and until they are so few.


class Watch(Frozen):
    """Means over the last rows. They cover the root of the number that the model remembers.

    So the more a model has learned, the longer it takes to give that up.

    Attributes:
      means: those of the target, of its distance from that mean, and of the size of the error.
      is_lost: whether the model is.
    """

    means: Array
    is_lost: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Watch":
        return Watch(jnp.zeros(3, dtype), jnp.zeros((), bool))

    @property
    def spread(self) -> Array:
        return self.means[1]

    def add(self, target: Array, error: Array, now: Moment) -> "Watch":
        """Returns the watch after a row on which the sum of the terms had this `error`."""
        seen = jnp.stack([target, jnp.abs(target - self.means[0]), jnp.abs(error)])
        means = self.means + (seen - self.means) / jnp.maximum(jnp.sqrt(now.rows), LOST_MEMORY)
        _, spread, miss = means
        return Watch(means, miss > jnp.where(self.is_lost, _FOUND, _LOST) * spread)
