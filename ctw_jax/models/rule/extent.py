"""The range of the targets so far, from which the bounds on a regressor follow."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.rule.clock import Moment

_MARGIN = 2  # A prediction may lie this many times the range's width beyond either of its ends.


class Extent(Frozen):
    """The least and the greatest target. Slips count too, so no real value is ever out of reach.

    It starts anew while the model is lost.

    A state of an earlier release kept no range. So a range bounds nothing until it covers half of
    the rows that the model remembers.

    Attributes:
      ends: those two targets.
      rows: how many rows it covers.
    """

    ends: Array
    rows: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Extent":
        return Extent(jnp.zeros(2, dtype), jnp.zeros((), dtype))

    def add(self, target: Array) -> "Extent":
        ends = jnp.stack([jnp.minimum(self.ends[0], target), jnp.maximum(self.ends[1], target)])
        return Extent(jnp.where(self.rows > 0, ends, target), self.rows + 1)

    def around(self, target: Array, spread: Array) -> "Extent":
        """Returns a range that starts anew from the last targets."""
        return self.replace(ends=jnp.stack([target - spread / 2, target + spread / 2]))

    def width(self, now: Moment) -> Array:
        return jnp.where(2 * self.rows >= now.rows, self.ends[1] - self.ends[0], jnp.inf)

    def within_reach(self, value: Array, now: Moment) -> Array:
        margin = _MARGIN * self.width(now)
        return jnp.clip(value, self.ends[0] - margin, self.ends[1] + margin)
