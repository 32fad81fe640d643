"""A target that is any number, and what it shares with a count."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.learners.units import FIRST
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.columns import BODY, Origin
from ctw_jax.models.rule.extent import Extent
from ctw_jax.models.rule.fence import Fence, Verdict
from ctw_jax.models.rule.spikes import Spikes
from ctw_jax.models.rule.targets.base import Errors, Fits, Target
from ctw_jax.models.rule.watch import Watch

# The line and the categories also learn this share of the trees' part. So the trees keep no trend,
# and do not go on cancelling an effect that has changed.
HANDOVER = 0.1
UNIT = 2.5  # A coin of 1 is this many typical errors, which is two deviations of normal noise.
_LOG_ERRORS = -2, 8  # The error of a log size is cut to this range. A tiny size says little.
_LARGEST_LOG = 30
_LOG_SPAN = 8  # This is the span of a log size.
_STEPS = 30  # The floor at zero makes a total nonlinear in the level, so it takes several steps.


class Found(NamedTuple):
    """What a regressor has found of a row's first output.

    Attributes:
      target: as in `Errors`.
      error: the fenced error without the autoregression,
      served: and with it.
      miss: the latter with no fence.
      shown: that error as the user got it.
      is_least: whether the target is 0 where none is negative.
    """

    target: Array
    error: Array
    served: Array
    miss: Array
    shown: Array
    is_least: Array


def typical_error(fence: Fence, fits: Fits) -> Array:
    """The size of the error that a regressor expects on a row."""
    return fence.errors.known * jnp.exp(jnp.clip(fits.learned[1], -_LARGEST_LOG, _LARGEST_LOG))


def watched(
    gauge: Any,
    verdict: Verdict,
    raw: Array,
    target: Array,
    error: Array,
    now: Moment,
    unit: Any = 1,
) -> tuple[Watch, Extent]:
    """Returns a regressor's watch and range after a `raw` target, which was fenced to `target`.

    The spikes are measured in this `unit`.
    """
    watch = gauge.watch.add(target, error, now, unit * gauge.spikes.weight * gauge.spikes.mean)
    watch = select(verdict.fresh & ~verdict.is_outlier, watch, gauge.watch)
    extent = gauge.extent.add(raw)
    return watch, select(watch.is_lost, extent.around(raw, watch.spread), extent)


def errors_of_number(
    gauge: Any,
    verdict: Verdict,
    fits: Fits,
    found: Found,
    calm: Array,
    span: Any,
    now: Moment,
) -> Errors:
    """Returns the errors of a regressor's two outputs.

    Args:
      gauge: the gauge before the row.
      verdict: what its fence made of the row.
      fits: the row's fits.
      found: its errors.
      calm: as in `Autoregression`.
      span: that of the first output.
      now: the row's moment.
    """
    target, error, served, miss, shown, is_least = found
    recent, typical = gauge.fence.errors.known, typical_error(gauge.fence, fits)
    sized = verdict.fresh & (typical > 0)
    log_error = jnp.log(jnp.where(sized, ratio(jnp.abs(miss), typical), 1))
    of_fit = jnp.stack([error, jnp.clip(log_error, *_LOG_ERRORS)])
    handover = jnp.where(verdict.is_outlier, 0, HANDOVER * fits.trees[0])
    unit = jnp.where(recent > 0, recent, jnp.abs(error))
    least_unit, rarity = gauge.spikes.caution(error, now)
    unit = jnp.maximum(unit, least_unit)
    return Errors(
        target=target,
        of_fit=of_fit,
        of_line=of_fit + jnp.append(handover, 0),
        served=served[None],
        shown=shown - is_least * typical,
        weight=jnp.stack([jnp.where(verdict.is_outlier, 0, calm), sized]),
        unit=UNIT * jnp.append(unit, 1),
        large=BODY * jnp.append(jnp.maximum(unit, typical), 1),
        span=jnp.array([span, _LOG_SPAN], error.dtype),
        noise=UNIT / 2 * jnp.append(unit, 1),
        variance=jnp.full_like(of_fit, 0.25),
        curvature=jnp.ones_like(of_fit),
        excess=jnp.zeros_like(of_fit),
        steepest=1.0,
        roughness=0.0,
        rarity=jnp.append(rarity, 0),
        spikiness=gauge.spikes.weight,
        is_outlier=verdict.is_outlier & (recent > 0),
        is_lost=jnp.zeros((), bool),
    )


class Gauge(Frozen):
    """What a regressor knows of its target.

    Attributes:
      origin: the point from which it is measured.
      fence: the size of the errors.
      extent: the range of the targets.
      watch: whether the model is lost.
      signed: whether a target that was no outlier has been negative. Until then, no prediction is.
      spikes: the rare, large errors.
    """

    origin: Origin
    fence: Fence
    extent: Extent
    watch: Watch
    signed: Array
    spikes: Spikes

    def after_jump(self, reading: Array, fit: Array) -> "Gauge":
        """Moves the origin so that `fit` stands for the target. No term then needs to change."""
        fence = self.fence.replace(last=fit, streak=jnp.zeros_like(fit))
        return self.replace(origin=self.origin.moved(reading, fit), fence=fence)

    def floored(self, fit: Any) -> Array:
        """Lifts a fit that stands for a negative number to 0, unless targets may be negative."""
        zero = self.origin.measure(jnp.zeros_like(self.origin.reading))
        return jnp.where(self.signed, fit, jnp.maximum(fit, zero))

    def shown(self, fit: Array) -> Array:
        """Returns a fit as the user gets it."""
        value = self.extent.within_reach(self.origin.locate(fit))
        return jnp.where(self.signed, value, jnp.maximum(value, 0))

    def quantiles(self, mean: Array, offsets: Array) -> Array:
        """Returns them as the user gets them. None is further from the mean than targets range."""
        width = self.extent.width
        return self.shown(self.floored(mean) + jnp.clip(offsets, -width, width))

    def levelled(self, fits: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Gauge":
        """Moves the origin, so that the `fits` of some rows add up to their targets."""
        targets = y - float(self.origin.reading[0]) - float(self.origin.reading[1])
        floor, shift = float(self.floored(-np.inf)), 0.0
        for _ in range(_STEPS):
            shift += np.average(targets - np.maximum(fits + shift, floor), weights=weights)
        return self.replace(origin=self.origin.moved(self.origin.reading, -float(shift)))


@dataclasses.dataclass(frozen=True)
class Number(Target):
    """A target that is a number. Its loss is the squared error, so a model learns its mean.

    A model learns a second output by the same rule: the log of its own error's size, over the
    typical size. That tells the fence which rows may be far off, and gives the quantiles a scale.
    """

    is_linear: ClassVar[bool] = True

    @property
    def learned_outputs(self) -> int:
        return 2

    def spell(self) -> tuple[Any, ...]:
        return ("regressor",)

    def accepts(self, value: Any) -> Any:
        return abs(value) < math.inf

    def start(self, outputs: Array, dtype: np.dtype) -> Gauge:
        origin, signed = Origin.unknown((), dtype), jnp.zeros((), bool)
        fence, extent, watch = Fence.start(dtype), Extent.start(dtype), Watch.start(dtype)
        return Gauge(origin, fence, extent, watch, signed, Spikes.start(dtype))

    def memory(self, gauge: Gauge, longest: Array) -> Array:
        return gauge.watch.memory(longest)

    def span(self, gauge: Gauge, now: Moment) -> Array:
        return jnp.where(gauge.watch.is_lost, 0, gauge.extent.width)

    def prediction(self, gauge: Gauge, fits: Fits) -> Array:
        return gauge.shown(fits.whole[0])

    def judge(
        self, gauge: Gauge, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[Gauge, Errors]:
        target, recent = gauge.origin.measure(reading), gauge.fence.errors.known
        typical = typical_error(gauge.fence, fits)
        # A target of 0 says only that the fit should be no higher, as a lower one is shown as 0.
        both = jnp.stack([fits.learned[0], fits.whole[0]])
        fit, whole = jnp.where(reading[0] == 0, gauge.floored(both), both)
        fence, verdict = gauge.fence.judge(target, whole, jnp.maximum(typical, recent), now)

        error, served = jnp.where(verdict.is_outlier, 0, verdict.target - jnp.stack([fit, whole]))
        watch, extent = watched(gauge, verdict, reading[0], verdict.target, error, now)

        shown, is_least = target - gauge.floored(fits.whole[0]), (reading[0] == 0) & ~gauge.signed
        found = Found(target, error, served, target - whole, shown, is_least)
        errors = errors_of_number(gauge, verdict, fits, found, calm, extent.width, now)
        errors = errors._replace(is_lost=watch.is_lost)
        fence = select(gauge.origin.seen < FIRST, gauge.fence, fence)
        signed = gauge.signed | ((reading[0] < 0) & ~errors.is_outlier)
        gauge = Gauge(
            gauge.origin.add(reading), fence, extent, watch, signed, gauge.spikes.add(error, now)
        )
        return select(verdict.jumped, gauge.after_jump(reading, fits.learned[0]), gauge), errors

    def miss(self, prediction: Array, y: Array) -> Array:
        return jnp.abs(y - prediction)

    def radius(self, ends: Array) -> Array:
        return ends[1] / 2 - ends[0] / 2

    def losses(self, predictions: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (predictions[:, 0] - y) ** 2
