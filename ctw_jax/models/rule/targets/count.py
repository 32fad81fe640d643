"""A target that is never negative, and whose effects multiply, such as a count.

The first output is the log of its mean. An error is measured against the mean of two things: the
row's own prediction, and the usual target. For small counts that is Poisson's score. For large ones
it is the relative error, as real counts vary more than Poisson's do. Either way its mean is 0 only
at the true mean, and it has no unit, so the terms can learn it as they learn any other number.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.extent import Extent
from ctw_jax.models.rule.fence import Fence
from ctw_jax.models.rule.spikes import Spikes
from ctw_jax.models.rule.targets.base import ENDOWMENT, Errors, Fits, Target
from ctw_jax.models.rule.targets.number import Found, errors_of_number, typical_error, watched
from ctw_jax.models.rule.watch import Watch

_SPAN = 15  # No term moves the log of the mean by more than this,
_LARGEST_LOG = 30  # and their sum stops here.
_LARGEST = 1e15  # A target stops at this many times the usual one.
_TINY = float(np.finfo(np.float32).tiny)  # No prediction is lower.
_EVENTS = 100  # The usual target is the mean since about so many targets above 0, or spikes.


class Scale(Frozen):
    """What a model knows of such a target.

    Attributes:
      base: the mean that an output of 0 stands for. Until the terms start, it is the usual target.
      usual: the mean of the last targets.
      weight: that of the rows which this mean covers.
      fence: the size of the errors.
      extent: the range of the targets.
      watch: whether the model is lost.
      spikes: the rare, large errors.
    """

    base: Array
    usual: Array
    weight: Array
    fence: Fence
    extent: Extent
    watch: Watch
    spikes: Spikes

    @property
    def has_started(self) -> Array:
        """Whether the errors have a size. Before that, rare events would mislead the terms."""
        return self.fence.errors.known > 0

    def mean(self, fit: Array) -> Array:
        """Returns the mean that a fit stands for."""
        mean = self.base * jnp.exp(jnp.clip(fit, -_LARGEST_LOG, _LARGEST_LOG))
        return jnp.minimum(mean, jnp.finfo(mean.dtype).max / 4)

    def measure(self, fit: Array) -> Array:
        """Returns the size against which the error of a fit is measured."""
        return (self.mean(fit) + self.usual) / 2

    def shown(self, fit: Array) -> Array:
        """Returns a fit as the user gets it."""
        mean = self.extent.within_reach(self.mean(fit))
        return jnp.maximum(mean, _TINY)

    def quantiles(self, mean: Array, offsets: Array) -> Array:
        """Returns them as the user gets them."""
        quantiles = self.mean(mean) + offsets * self.measure(mean)
        return jnp.maximum(self.extent.within_reach(quantiles), 0)

    def add(self, target: Array, weight: Array) -> "Scale":
        """Returns the scale after a target of this `weight`, which may be 0."""
        forgotten = weight * self.weight / (_EVENTS * (1 + self.spikes.spacing))
        covered = jnp.where(target > 0, self.weight - forgotten, self.weight)
        covered = jnp.maximum(covered, 0) + weight
        usual = self.usual + ratio(weight, covered) * (target - self.usual)
        base = jnp.where(self.has_started, self.base, usual)
        return self.replace(base=base, usual=usual, weight=covered)

    def after_jump(self, target: Array, fit: Array) -> "Scale":
        """Scales the base so that `fit` stands for the target. No term then needs to change."""
        factor = ratio(target, self.mean(fit))
        fence = self.fence.replace(streak=jnp.zeros_like(fit))
        return self.replace(base=factor * self.base, usual=factor * self.usual, fence=fence)

    def levelled(self, fits: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Scale":
        """Scales the base, so that the `fits` of some rows add up to their targets."""
        total, fits = weights @ y, np.clip(fits, -_LARGEST_LOG, _LARGEST_LOG)
        return self.replace(base=np.asarray(total / (weights @ np.exp(fits)), self.base.dtype))


@dataclasses.dataclass(frozen=True)
class Count(Target):
    """Its second output is that of `Number`. Fits stay on the log scale.

    A mean is often in proportion to a feature, such as a population. So the terms see each number
    twice: as it is, and as its log.
    """

    views: ClassVar[int] = 2

    @property
    def learned_outputs(self) -> int:
        return 2

    def spell(self) -> tuple[Any, ...]:
        return "regressor", "loss='poisson'"

    def accepts(self, value: Any) -> Any:
        return (value >= 0) & (value < math.inf)

    def check(self, value: float) -> None:
        if -math.inf < value < 0:
            raise ValueError(f"y has {value:g}, but with loss='poisson' no target may be negative")

    def start(self, outputs: Array, dtype: np.dtype) -> Scale:
        zero = jnp.zeros((), dtype)
        fence, extent, watch = Fence.start(dtype), Extent.start(dtype), Watch.start(dtype)
        return Scale(zero, zero, zero, fence, extent, watch, Spikes.start(dtype))

    def memory(self, gauge: Scale, longest: Array) -> Array:
        return gauge.watch.memory(longest)

    def span(self, gauge: Scale, now: Moment) -> Array:
        return jnp.where(gauge.watch.is_lost, 0, jnp.full_like(now.rows, _SPAN))

    def prediction(self, gauge: Scale, fits: Fits) -> Array:
        return gauge.shown(fits.whole[0])

    def judge(
        self, gauge: Scale, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[Scale, Errors]:
        both = jnp.stack([fits.learned[0], fits.whole[0]])
        means, measures = gauge.mean(both), gauge.measure(both)
        target = jnp.minimum(ratio(reading[0], measures[1]), _LARGEST)
        expected = ratio(means[1], measures[1])
        # One event in a short exposure is a high rate, and no outlier.
        typical = jnp.maximum(typical_error(gauge.fence, fits), gauge.fence.errors.known)
        typical /= jnp.minimum(now.weight, 1)
        fence, verdict = gauge.fence.judge(target, expected, typical, now)

        stopped = jnp.where(gauge.has_started, verdict.target * measures[1], reading[0])
        teaches = gauge.has_started & ~verdict.is_outlier
        error, served = jnp.where(teaches, ratio(stopped - means, measures), 0)
        watch, extent = watched(
            gauge, verdict, reading[0], stopped, stopped - means[0], now, measures[0]
        )

        miss = target - expected
        log = jnp.log(jnp.where(gauge.base > 0, ratio(stopped + gauge.usual, gauge.base), 1))
        found = Found(log, error, served, miss, miss, is_least=reading[0] == 0)
        errors = errors_of_number(gauge, verdict, fits, found, calm, _SPAN, now)
        curvature = ratio(means[0], measures[0])
        # Where the mean is tiny no error could undo a handover, so there is less of it.
        handover = errors.of_line - errors.of_fit
        errors = errors._replace(
            of_line=errors.of_fit + jnp.minimum(curvature, 1) * handover,
            curvature=jnp.append(curvature, 1),
            excess=jnp.append(error / 2, 0),
            roughness=jnp.append(errors.noise[0], 0),
            is_lost=watch.is_lost,
        )
        is_isolated = verdict.is_outlier & gauge.has_started
        gauge = gauge.add(stopped, jnp.where(is_isolated, 0, now.weight))
        gauge = gauge.replace(
            fence=fence, extent=extent, watch=watch, spikes=gauge.spikes.add(error, now)
        )
        jumped = gauge.after_jump(reading[0], fits.learned[0])
        return select(verdict.jumped & (reading[0] > 0), jumped, gauge), errors

    def baseline(self, gauge: Scale, mean: Array, weight: Array) -> Array:
        return jnp.maximum(mean, _TINY)

    def miss(self, prediction: Array, y: Array) -> Array:
        """The loss is the deviance."""
        logs = jnp.log(jnp.maximum(y, _TINY)) - jnp.log(prediction)
        return root(2 * (y * logs - y + prediction))

    def radius(self, ends: Array) -> Array:
        return root(2 * ENDOWMENT * ends[1])

    def losses(self, predictions: np.ndarray, y: np.ndarray) -> np.ndarray:
        means = np.maximum(predictions[:, 0], _TINY)
        return 2 * np.maximum(y * np.log(np.maximum(y, _TINY) / means) - y + means, 0)

    def means(self, gauge: Scale, fits: np.ndarray) -> np.ndarray:
        return float(gauge.base) * np.exp(np.clip(fits, -_LARGEST_LOG, _LARGEST_LOG))
