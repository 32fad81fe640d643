"""Tells a wild target from a large one, so that a mean can be learned from whole errors.

The largest values of a skewed target make up much of its mean, so they must not be cut. A typing
slip must not be learned at all. The two differ in what lies between them and the usual errors: a
real tail thins out, and slips lie beyond a gap. So a fence around the prediction moves out when an
error comes close to it from inside, and moves back in when one lands outside.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.learners.units import Units
from ctw_jax.models.rule.columns import BODY, RECENCY

NEAREST, _FURTHEST = 30, 1e6  # The fence stands between so many typical errors from the prediction.
_UNIT_MEMORY = 30  # The unit covers about this many errors.


class Verdict(NamedTuple):
    """What the fence makes of a target.

    Attributes:
      target: the target, or the point where the fence stopped it.
      wild: whether it must not be learned from.
      fresh: whether it differs from both the last target and the prediction. The others say nothing
        of the errors' size, or that of a target which is mostly 0 would shrink to nothing.
    """

    target: Array
    wild: Array
    fresh: Array


class Fence(Frozen):
    """What is known of the size of a model's errors.

    Attributes:
      errors: their typical size of late.
      distance: how many typical errors from the prediction the fence stands.
      last: the last target.
    """

    errors: Units
    distance: Array
    last: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Fence":
        return Fence(Units.unknown((), dtype), jnp.full((), NEAREST, dtype), jnp.zeros((), dtype))

    def judge(self, target: Array, prediction: Array, typical: Array) -> tuple["Fence", Verdict]:
        """Returns the fence after a row on which an error of the size `typical` was expected."""
        size = jnp.abs(target - prediction)
        reach = self.distance * typical
        # A target that stays near the last one, however far out that was, shows a real jump.
        wild = (size > reach) & (jnp.abs(target - self.last) > reach)
        fresh = (target != self.last) & (size > 0)
        stopped = jnp.clip(target, prediction - reach, prediction + reach)

        close = (BODY * size > reach) & (reach > 0)
        distance = self.distance * jnp.where(wild, 0.5, jnp.where(close, 2, 1))
        errors = self.errors.add(jnp.where(fresh, size, 0), BODY, _UNIT_MEMORY, RECENCY)
        fence = Fence(errors, jnp.clip(distance, NEAREST, _FURTHEST), target)
        return fence, Verdict(jnp.where(reach > 0, stopped, target), wild, fresh)
