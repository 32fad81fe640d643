"""The range of the targets so far, from which the bounds on a regressor follow."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen

_MARGIN = 2  # A prediction may lie this many times the range's width beyond either of its ends.


class Extent(Frozen):
    """The least and the greatest target. Outliers count too, so no real value is out of reach.

    It starts anew while the model is lost.

    Attributes:
      ends: those two targets. Before the first, they are the wrong way round.
      wait: how many more targets it must see before it bounds anything.
    """

    ends: Array
    wait: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Extent":
        largest = np.finfo(dtype).max
        return Extent(jnp.array([largest, -largest], dtype), jnp.ones((), dtype))

    def add(self, target: Array) -> "Extent":
        ends = jnp.stack([jnp.minimum(self.ends[0], target), jnp.maximum(self.ends[1], target)])
        return Extent(ends, jnp.maximum(self.wait - 1, 0))

    def around(self, target: Array, spread: Array) -> "Extent":
        """Returns a range that starts anew from the last targets."""
        ends = jnp.stack([target - spread / 2, target + spread / 2])
        return Extent(ends, jnp.zeros_like(self.wait))

    @property
    def width(self) -> Array:
        return jnp.where(self.wait > 0, jnp.inf, self.ends[1] - self.ends[0])

    def within_reach(self, value: Array) -> Array:
        margin = _MARGIN * self.width
        return jnp.clip(value, self.ends[0] - margin, self.ends[1] + margin)
