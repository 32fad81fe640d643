"""A target that is one of some classes."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import root
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.targets.base import ENDOWMENT, Errors, Fits, Target

_LOGIT_SPAN = 50
_LEAST_PROBABILITY = 1e-6  # With this much for each class, no probability rounds to 0 or 1.
_TINY = 1e-30


class Classes(Frozen):
    """The gauge of a classifier: how many classes are in use. The others have no probability."""

    count: Array


@dataclasses.dataclass(frozen=True)
class Label(Target):
    """The outputs are logits, and the loss is the log loss.

    An error is a coin as it stands, as it lies between -1 and 1.
    """

    classes: int

    @property
    def outputs(self) -> int:
        return 1 if self.classes == 2 else self.classes

    @property
    def learned_outputs(self) -> int:
        return self.outputs

    def with_classes(self, classes: int) -> Self:
        return dataclasses.replace(self, classes=classes)

    def spell(self) -> tuple[Any, ...]:
        return "classifier", self.classes

    def accepts(self, value: Any) -> Any:
        return (value >= 0) & (value < self.classes) & (value % 1 == 0)

    def check(self, value: float) -> None:
        raise ValueError(
            f"y has the class {value:g}, but the classes of classifier({self.classes}) are whole "
            f"numbers from 0 to {self.classes - 1}, or NaN if they are not known"
        )

    def start(self, outputs: Array, dtype: np.dtype) -> Classes:
        return Classes(jnp.maximum(outputs, 2).astype(dtype))

    def span(self, gauge: Classes, now: Moment) -> Array:
        return jnp.full_like(now.rows, _LOGIT_SPAN)

    def link(self, gauge: Classes, outputs: Array) -> Array:
        if self.classes == 2:
            return jax.nn.sigmoid(outputs)
        is_used = jnp.arange(self.classes, dtype=outputs.dtype) < gauge.count
        return jax.nn.softmax(jnp.where(is_used, outputs, -np.inf))

    def prediction(self, gauge: Classes, fits: Fits) -> Array:
        shares = jnp.concatenate([1 - fits.whole, fits.whole]) if self.classes == 2 else fits.whole
        return _LEAST_PROBABILITY + (1 - gauge.count * _LEAST_PROBABILITY) * shares

    def judge(
        self, gauge: Classes, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[Classes, Errors]:
        classes = jnp.arange(self.classes, dtype=reading.dtype)[-self.outputs :]
        target = (classes == reading[0]).astype(reading.dtype)
        of_fit, ones = target - fits.learned, jnp.ones_like(target)
        curvature = fits.learned * (1 - fits.learned)
        return gauge, Errors(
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
            rarity=0.0,
            spikiness=0.0,
            is_outlier=jnp.zeros((), bool),
            is_lost=jnp.zeros((), bool),
        )

    def outcome(self, y: Array) -> Array:
        return (jnp.arange(self.classes, dtype=y.dtype) == y).astype(y.dtype)

    def baseline(self, gauge: Classes, mean: Array, weight: Array) -> Array:
        """It is KT's estimate, so that no class is taken to be impossible."""
        is_used = jnp.arange(self.classes, dtype=mean.dtype) < gauge.count
        shares = (weight * mean + 0.5) / (weight + gauge.count / 2)
        return jnp.where(is_used, shares, _LEAST_PROBABILITY)

    def miss(self, prediction: Array, y: Array) -> Array:
        return root(-jnp.log(jnp.sum(self.outcome(y) * prediction)))

    def radius(self, ends: Array) -> Array:
        return jnp.full_like(ends[0], ENDOWMENT**0.5)

    def risk(self, prediction: Array, baseline: Array, ends: Array) -> Array:
        """It is the most that any class can cost, as a rare one is never at the baseline."""
        return jnp.abs(jnp.log(prediction / baseline)).max() / ENDOWMENT

    def losses(self, predictions: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -np.log(predictions[np.arange(len(y)), y])

    def unlinked(self, fits: np.ndarray) -> np.ndarray:
        logs = np.log(fits + _TINY)
        if self.classes == 2:
            return logs - np.log(1 - fits + _TINY)
        return logs - logs.mean(axis=1, keepdims=True)
