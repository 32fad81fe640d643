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
_LOST = 2  # It is lost once its errors are this many spreads,
_SEARCH = 200  # and stays so for this many rows. So short a memory can itself keep errors high,
_REST = 300  # so it then has this many rows in which to learn as a new model does.


class Watch(Frozen):
    """Means over the last rows. They cover the root of the number that the model remembers.

    So the more a model has learned, the longer it takes to give that up.

    Attributes:
      means: those of the target, of its distance from that mean, and of the size of the error.
      wait: the rows until the model can next be lost.
    """

    means: Array
    wait: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Watch":
        return Watch(jnp.zeros(3, dtype), jnp.full((), _REST, dtype))

    @property
    def spread(self) -> Array:
        return self.means[1]

    @property
    def is_lost(self) -> Array:
        return self.wait > _REST

    def memory(self, longest: Array) -> Array:
        """Returns how many rows the model is to remember at present."""
        return jnp.where(self.is_lost, jnp.minimum(longest, LOST_MEMORY), longest)

    def rested(self) -> "Watch":
        """Returns a watch by which the model cannot get lost for a while."""
        return self.replace(wait=jnp.maximum(self.wait, _REST))

    def add(self, target: Array, error: Array, now: Moment, rare: Array) -> "Watch":
        """Returns the watch after a row on which the sum of the terms had this `error`.

        Spikes add `rare` to the mean of the targets, so a model is off by as much between them.
        """
        seen = jnp.stack([target, jnp.abs(target - self.means[0]), jnp.abs(error)])
        memory = jnp.maximum(jnp.sqrt(now.rows), LOST_MEMORY)
        means = self.means + (seen - self.means) / memory
        _, spread, miss = means
        next_wait = jnp.where(miss > _LOST * (spread + rare), _SEARCH + _REST, 0)
        return Watch(means, jnp.where(self.wait > 0, self.wait - 1, next_wait))
