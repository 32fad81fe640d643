"""Two kinds of target, a number and a class, and what any kind tells the terms about a row.

Pickled estimators name `Number` and `Label` by this module's path.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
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
from ctw_jax.models.rule.watch import Watch

HANDOVER = 0.1  # The line also learns this share of the trees' part, so that they keep no trend.
UNIT = 2.5  # A coin of 1 is this many typical errors, which is two deviations of normal noise.
_LOG_ERRORS = -2, 8  # The error of a log size is cut to this range. A tiny size says little.
_LARGEST_LOG = 30
_LOG_SPAN, _LOGIT_SPAN = 8, 50  # These are the spans of a log size and of a logit.
_LEAST_PROBABILITY = 1e-6  # With this much for each class, no probability rounds to 0 or 1.


class Fits(NamedTuple):
    """A model's answer to a row, on the scale of the target.

    Attributes:
      learned: each output of the line, the labels and the trees, through the link.
      whole: the outputs that stand for the target, with the carry.
      trees: the trees' part of each output, before the link.
    """

    learned: Array
    whole: Array
    trees: Array


class Errors(NamedTuple):
    """What a target shows. Arrays have an entry for each output that the model learns.

    Attributes:
      target: that of the first output, as the fence lets it be learned. A count has the usual
        one added before its log is taken.
      of_fit: the negative gradient of the loss, without the carry.
      of_line: the same, as the line is to learn from it.
      served: the same with the carry, for the outputs that stand for the target.
      shown: the error of the first output as the user got it, with no fence.
      weight: how much the row should teach. It is 0 for a wild target.
      unit: the error that makes a coin of 1 in the trees.
      large: an error that is large for this row.
      span: how far the output ranges. The bounds on what the terms learn follow from it.
      noise: the deviation of the errors, or 1 for a logit.
      variance: the expected square of the coin.
      curvature: the second derivative of the loss.
      excess: how much larger that is on the way to the target. Steps that take it in cannot pass a
        count that is far above its mean.
      steepest: the curvature by which the line's steps go.
      roughness: the noise of an output that is the log of a mean, and otherwise 0. Noise in a log
        distorts the mean, so the line learns a rough one with more care.
      wild: whether the target was wild.
      is_lost: whether the model is, as `Watch` tells.
    """

    target: Array
    of_fit: Array
    of_line: Array
    served: Array
    shown: Array
    weight: Array
    unit: Array
    large: Array
    span: Array
    noise: Array
    variance: Array
    curvature: Array
    excess: Array
    steepest: float
    roughness: Any
    wild: Array
    is_lost: Array

    @property
    def oversteep(self) -> Array:
        """By how much the curvature on the way to the target exceeds `steepest`, if it does."""
        return jnp.maximum(self.curvature + self.excess - self.steepest, 0)


class Target(Protocol):
    """All in which the models of different kinds of target differ. `Number` explains the methods.

    Attributes:
      outputs: how many outputs stand for the target.
      learned_outputs: how many the terms learn. Those that stand for the target come first.
      views: in how many forms the terms see each numeric feature.
    """

    @property
    def outputs(self) -> int: ...
    @property
    def learned_outputs(self) -> int: ...
    @property
    def views(self) -> int: ...
    def spell(self) -> tuple[Any, ...]: ...
    def accepts(self, value: Any) -> Any: ...
    def start(self, dtype: np.dtype) -> Any: ...
    def memory(self, gauge: Any, longest: Array) -> Array: ...
    def span(self, gauge: Any, now: Moment) -> Array: ...
    def link(self, outputs: Array) -> Array: ...
    def prediction(self, gauge: Any, fits: Fits, now: Moment) -> Array: ...
    def judge(
        self, gauge: Any, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[Any, Errors]: ...


def typical_error(fence: Fence, fits: Fits) -> Array:
    """The size of the error that a regressor expects on a row."""
    return fence.errors.known * jnp.exp(jnp.clip(fits.learned[1], -_LARGEST_LOG, _LARGEST_LOG))


def watched(
    gauge: Any, verdict: Verdict, raw: Array, target: Array, error: Array, now: Moment
) -> tuple[Watch, Extent]:
    """Returns a regressor's watch and range after a `raw` target, which was fenced to `target`."""
    watch = gauge.watch.add(target, error, now)
    watch = select(verdict.fresh & ~verdict.wild, watch, gauge.watch)
    extent = gauge.extent.add(raw)
    return watch, select(watch.is_lost, extent.around(raw, watch.spread), extent)


def errors_of_number(
    fence: Fence, verdict: Verdict, fits: Fits, found: tuple[Array, ...], calm: Array, span: Any
) -> Errors:
    """Returns the errors of a regressor's two outputs.

    Args:
      fence: the fence before the row.
      verdict: what it made of the row.
      fits: the row's fits.
      found: the fenced errors without the carry and with it, and the latter with no fence.
      calm: as in `Carry`.
      span: that of the first output.
    """
    error, served, miss = found
    recent, typical = fence.errors.known, typical_error(fence, fits)
    sized = verdict.fresh & (typical > 0)
    log_error = jnp.log(jnp.where(sized, ratio(jnp.abs(miss), typical), 1))
    of_fit = jnp.stack([error, jnp.clip(log_error, *_LOG_ERRORS)])
    handover = jnp.where(verdict.wild, 0, HANDOVER * fits.trees[0])
    unit = jnp.where(recent > 0, recent, jnp.abs(error))
    return Errors(
        target=fits.whole[0] + served,
        of_fit=of_fit,
        of_line=of_fit + jnp.append(handover, 0),
        served=served[None],
        shown=miss,
        weight=jnp.stack([jnp.where(verdict.wild, 0, calm), sized]),
        unit=UNIT * jnp.append(unit, 1),
        large=BODY * jnp.append(jnp.maximum(unit, typical), 1),
        span=jnp.array([span, _LOG_SPAN], error.dtype),
        noise=UNIT / 2 * jnp.append(unit, 1),
        variance=jnp.full_like(of_fit, 0.25),
        curvature=jnp.ones_like(of_fit),
        excess=jnp.zeros_like(of_fit),
        steepest=1.0,
        roughness=0.0,
        wild=verdict.wild & (recent > 0),
        is_lost=jnp.zeros((), bool),
    )


class Gauge(Frozen):
    """What a regressor knows of its target.

    Attributes:
      origin: the point from which it is measured.
      fence: the size of the errors.
      extent: the range of the targets.
      watch: whether the model is lost.
      signed: whether a target that was no slip has been negative. Until then, no prediction is.
    """

    origin: Origin
    fence: Fence
    extent: Extent
    watch: Watch
    signed: Array

    def after_jump(self, reading: Array, fit: Array) -> "Gauge":
        """Moves the origin so that `fit` stands for the target. No term then needs to change."""
        fence = self.fence.replace(last=fit, streak=jnp.zeros_like(fit))
        return self.replace(origin=self.origin.moved(reading, fit), fence=fence)

    def floored(self, fit: Array) -> Array:
        """Lifts a fit that stands for a negative number to 0, unless targets may be negative."""
        zero = self.origin.measure(jnp.zeros_like(self.origin.reading))
        return jnp.where(self.signed, fit, jnp.maximum(fit, zero))

    def shown(self, fit: Array, now: Moment) -> Array:
        """Returns a fit as the user gets it."""
        value = self.extent.within_reach(self.origin.locate(fit), now)
        return jnp.where(self.signed, value, jnp.maximum(value, 0))

    def quantiles(self, mean: Array, offsets: Array, now: Moment) -> Array:
        """Returns them as the user gets them. None is further from the mean than targets range."""
        width = self.extent.width(now)
        return self.shown(self.floored(mean) + jnp.clip(offsets, -width, width), now)


@dataclasses.dataclass(frozen=True)
class Number:
    """A target that is a number. Its loss is the squared error, so a model learns its mean.

    A model learns a second output by the same rule: the log of its own error's size, over the
    typical size. That tells the fence which rows may be far off, and gives the quantiles a scale.
    """

    outputs: ClassVar[int] = 1
    learned_outputs: ClassVar[int] = 2
    views: ClassVar[int] = 1

    def spell(self) -> tuple[Any, ...]:
        """The name and the first arguments of the call that makes such a model."""
        return ("regressor",)

    def accepts(self, value: Any) -> Any:
        """Whether a value that is not NaN can be learned from."""
        return abs(value) < math.inf

    def start(self, dtype: np.dtype) -> Gauge:
        origin, signed = Origin.unknown((), dtype), jnp.zeros((), bool)
        return Gauge(origin, Fence.start(dtype), Extent.start(dtype), Watch.start(dtype), signed)

    def memory(self, gauge: Gauge, longest: Array) -> Array:
        """Returns how many rows the model is to remember at present."""
        return gauge.watch.memory(longest)

    def span(self, gauge: Gauge, now: Moment) -> Array:
        """Returns the largest effect that can be believed. A model that is lost believes none."""
        return jnp.where(gauge.watch.is_lost, 0, gauge.extent.width(now))

    def link(self, outputs: Array) -> Array:
        """Returns the means that some outputs stand for."""
        return outputs

    def prediction(self, gauge: Gauge, fits: Fits, now: Moment) -> Array:
        """Returns the prediction as the user gets it."""
        return gauge.shown(fits.whole[0], now)

    def judge(
        self, gauge: Gauge, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[Gauge, Errors]:
        """Returns the gauge after the target `reading`, and the errors of `fits`."""
        target, recent = gauge.origin.measure(reading), gauge.fence.errors.known
        typical = typical_error(gauge.fence, fits)
        # A target of 0 says only that the fit should be no higher, as a lower one is shown as 0.
        both = jnp.stack([fits.learned[0], fits.whole[0]])
        fit, whole = jnp.where(reading[0] == 0, gauge.floored(both), both)
        fence, verdict = gauge.fence.judge(target, whole, jnp.maximum(typical, recent))

        error, served = jnp.where(verdict.wild, 0, verdict.target - jnp.stack([fit, whole]))
        watch, extent = watched(gauge, verdict, reading[0], verdict.target, error, now)

        found = error, served, target - whole
        errors = errors_of_number(gauge.fence, verdict, fits, found, calm, extent.width(now))
        shown = target - gauge.floored(fits.whole[0])
        errors = errors._replace(target=whole + served, shown=shown, is_lost=watch.is_lost)
        fence = select(gauge.origin.seen < FIRST, gauge.fence, fence)
        signed = gauge.signed | ((reading[0] < 0) & ~errors.wild)
        gauge = Gauge(gauge.origin.add(reading), fence, extent, watch, signed)
        return select(verdict.jumped, gauge.after_jump(reading, fits.learned[0]), gauge), errors


@dataclasses.dataclass(frozen=True)
class Label:
    """A target that is one of `classes`. The outputs are logits, and the loss is the log loss.

    The methods are as in `Number`. An error is a coin as it stands, as it lies between -1 and 1, so
    there is no gauge.
    """

    classes: int
    views: ClassVar[int] = 1

    @property
    def outputs(self) -> int:
        return 1 if self.classes == 2 else self.classes

    @property
    def learned_outputs(self) -> int:
        return self.outputs

    def spell(self) -> tuple[Any, ...]:
        return "classifier", self.classes

    def accepts(self, value: Any) -> Any:
        return (value >= 0) & (value < self.classes) & (value % 1 == 0)

    def start(self, dtype: np.dtype) -> None:
        return None

    def memory(self, gauge: None, longest: Array) -> Array:
        return longest

    def span(self, gauge: None, now: Moment) -> Array:
        return jnp.full_like(now.rows, _LOGIT_SPAN)

    def link(self, outputs: Array) -> Array:
        return jax.nn.sigmoid(outputs) if self.classes == 2 else jax.nn.softmax(outputs)

    def prediction(self, gauge: None, fits: Fits, now: Moment) -> Array:
        shares = jnp.concatenate([1 - fits.whole, fits.whole]) if self.classes == 2 else fits.whole
        return _LEAST_PROBABILITY + (1 - self.classes * _LEAST_PROBABILITY) * shares

    def judge(
        self, gauge: None, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[None, Errors]:
        classes = jnp.arange(self.classes, dtype=reading.dtype)[-self.outputs :]
        target = (classes == reading[0]).astype(reading.dtype)
        of_fit, ones = target - fits.learned, jnp.ones_like(target)
        curvature = fits.learned * (1 - fits.learned)
        return None, Errors(
            target=target[0],
            of_fit=of_fit,
            of_line=of_fit,
            served=target - fits.whole,
            shown=(target - fits.whole)[0],
            weight=ones,
            unit=ones,
            large=ones,
            span=_LOGIT_SPAN * ones,
            noise=ones,
            variance=curvature,
            curvature=curvature,
            excess=jnp.zeros_like(ones),
            steepest=0.25,
            roughness=0.0,
            wild=jnp.zeros((), bool),
            is_lost=jnp.zeros((), bool),
        )
