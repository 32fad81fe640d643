"""A slope of its own for each feature's tail, so that the data says whether far values are real.

If the target goes on growing with the feature, the slope becomes that of the line. If far values
are slips, or the effect levels off, it stays small.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.columns import BODY

_REACH = 3  # A value counts as at most this many times the largest that has been learned from.
_FADING = 0.99  # A tail's size keeps this share at each visit, since the body's edge moves.


class Tails(Frozen):
    """What is known of the tail of each numeric feature.

    Attributes:
      slopes: in the features' own units.
      sizes: the root of the sum of the squares of the values beyond the body.
      largest: the largest of those values.
    """

    slopes: Array
    sizes: Array
    largest: Array

    @staticmethod
    def start(features: int, dtype: np.dtype) -> "Tails":
        return Tails(*[jnp.zeros(features, dtype)] * 3)

    def value(self, tail: Array, units: Array) -> Array:
        """Returns what the parts of a row's features that lie beyond their bodies add."""
        return jnp.sum(self.slopes * self._within_reach(tail, units))

    def learn(self, tail: Array, units: Array, error: Array, weight: Array) -> "Tails":
        """Returns the tails after a step of least squares on a row of this `weight`."""
        tail = jnp.where(weight > 0, self._within_reach(tail, units), 0)
        grown = jnp.hypot(_FADING * self.sizes, jnp.sqrt(weight) * tail)
        sizes = jnp.where(tail != 0, grown, self.sizes)
        scales = jnp.hypot(sizes, BODY * units)
        scaled = ratio(tail, scales)
        move = weight * error / jnp.maximum(weight * jnp.sum(scaled**2), 1)
        slopes = self.slopes + move * ratio(scaled, scales)
        return Tails(slopes, sizes, jnp.maximum(self.largest, jnp.abs(tail)))

    def _within_reach(self, tail: Array, units: Array) -> Array:
        reach = _REACH * jnp.maximum(self.largest, BODY * units)
        return jnp.clip(tail, -reach, reach)
