"""Tells an outlier from a large target, so that a mean can be learned from whole errors.

The largest values of a skewed target make up much of its mean, so they must not be cut. A typing
error must not be learned at all. The two differ in what lies between them and the usual errors: a
real tail thins out, and outliers lie beyond a gap. So a fence around the prediction moves out when
an error comes close to it from inside, and moves back in when one lands outside. But a
target that recurs is data, however large, so the fence also moves out around an error that is like
an earlier one.

Several like errors beyond the fence, one after another, are a jump of the level. If the terms
learned from them, each would take a share of the jump, and keep it long after the level came back.
But jumps that keep coming may well be the effect of a feature, so those are left to the terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import faded
from ctw_jax.learners.units import Units
from ctw_jax.models.rule.clock import RECENCY, Moment
from ctw_jax.models.rule.columns import BODY

# The fence stands between so many typical errors from the prediction.
NEAREST, _FURTHEST = 30, 1e30
_UNIT_MEMORY = 30  # The unit covers about this many errors.
_JUMP = 6  # This many like errors beyond the fence are a jump,
_MOST_JUMPS, _JUMPS_MEMORY = 3, 3000  # unless there have been so many within about so many rows.


class Verdict(NamedTuple):
    """What the fence makes of a target.

    Attributes:
      target: the target, or the point where the fence stopped it.
      is_outlier: whether it must not be learned from.
      jumped: whether it shows that the level has jumped.
      fresh: whether it differs from both the last target and the prediction. The others say nothing
        of the errors' size, or that of a target which is mostly 0 would shrink to nothing.
    """

    target: Array
    is_outlier: Array
    jumped: Array
    fresh: Array


class _Streak(NamedTuple):
    """The like errors beyond the fence, up to the present one.

    Attributes:
      length: how many there have been in a row.
      jumps: as in `Fence`.
      is_waiting: whether they may be a jump, so that nothing should learn from them.
    """

    length: Array
    jumps: Array
    is_waiting: Array


class Fence(Frozen):
    """What is known of the size of a model's errors.

    Attributes:
      errors: their typical size of late.
      distance: how many typical errors from the prediction the fence stands.
      last: the last target.
      last_error: its error.
      streak: how many like errors in a row have been beyond the fence.
      jumps: how many such streaks have lately been long enough for a jump.
      stray: the last error beyond the fence after which the target came back.
    """

    errors: Units
    distance: Array
    last: Array
    last_error: Array
    streak: Array
    jumps: Array
    stray: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Fence":
        zero = jnp.zeros((), dtype)
        return Fence(Units.unknown((), dtype), zero + NEAREST, zero, zero, zero, zero, zero)

    def judge(
        self, target: Array, prediction: Array, typical: Array, now: Moment
    ) -> tuple["Fence", Verdict]:
        """Returns the fence after a row on which an error of the size `typical` was expected."""
        error, step = target - prediction, jnp.abs(target - self.last)
        size = jnp.abs(error)
        # The first few errors may be small by chance.
        typical *= jnp.maximum(
            _UNIT_MEMORY / jnp.maximum(self.errors.seen, 1).astype(size.dtype), 1
        )
        is_alike = (self.streak > 0) & (jnp.abs(error - self.last_error) < size / BODY)
        is_alike &= BODY * size > self.distance * typical  # It may have begun before any fence.
        is_short = (self.streak > 0) & (self.streak < _JUMP)
        is_back = BODY * size < jnp.abs(self.last_error)
        stray = jnp.where(is_short & is_back, self.last_error, self.stray)

        # An error that is like an earlier stray one is data, so the fence moves out around it.
        likeness = ratio(jnp.sign(stray) * error, jnp.abs(stray))
        recurs = (likeness > 1 / NEAREST) & (likeness < NEAREST) & ~is_alike
        recurs &= size > self.distance * typical
        distance = jnp.where(recurs & (typical > 0), ratio(BODY * size, typical), self.distance)
        reach = distance * typical
        streak, jumps, is_waiting = self._streak(is_alike, size > reach)
        is_waiting &= ~now.is_wary[0]  # A batch of like claims is no jump.
        jumped = is_waiting & (streak == _JUMP)

        # A target that stays near the last one is no outlier, however far off the prediction is.
        is_isolated = (size > reach) & (step > reach) & ~recurs
        fresh = (target != self.last) & (size > 0) & ~is_waiting
        stopped = jnp.clip(target, prediction - reach, prediction + reach)

        close = (BODY * size > reach) & (reach > 0) & ~is_waiting
        distance *= jnp.where(is_isolated, 0.5, jnp.where(close, 2, 1))
        errors = self.errors.add(jnp.where(fresh, size, 0), BODY, _UNIT_MEMORY, RECENCY)
        distance = jnp.clip(distance, NEAREST, _FURTHEST)
        fence = Fence(errors, distance, target, error, streak, jumps, stray)
        learned = jnp.where(reach > 0, stopped, target)
        return fence, Verdict(learned, is_isolated | is_waiting, jumped, fresh)

    def widened(self, factor: float) -> "Fence":
        """Multiplies the typical error."""
        return self.replace(errors=self.errors.replace(size=factor * self.errors.size))

    def _streak(self, is_alike: Array, is_beyond: Array) -> _Streak:
        length = jnp.where(is_alike, self.streak + 1, is_beyond)
        jumps = faded(self.jumps, _JUMPS_MEMORY) + (length == _JUMP)
        is_waiting = (length > 1) & (length <= _JUMP) & (self.jumps < _MOST_JUMPS)
        return _Streak(length, jumps, is_waiting)
