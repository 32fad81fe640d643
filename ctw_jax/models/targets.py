"""The two kinds of target, a number and a class, and all in which their models differ."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ctw_jax.models.columns import Origin
from ctw_jax.models.constants import LEAST_PROBABILITY


@dataclasses.dataclass(frozen=True)
class Number:
    """A target that is a number. It is measured from its origin, and its loss is Huber's."""

    outputs: ClassVar[int] = 1
    steepest: ClassVar[float] = 1.0  # This is the largest second derivative of the loss.
    # The line learns as if there were no trees, so they never have to hold a trend or a jump.
    line_sees_trees: ClassVar[bool] = False

    def accepts(self, value: Any) -> Any:
        """Whether a value that is not NaN can be learned from."""
        return abs(value) < math.inf

    def encode(self, reading: Array, origin: Origin) -> Array:
        """Returns the target `[outputs]` that `fit` should come close to."""
        return origin.measure(reading)[None]

    def fit(self, outputs: Array) -> Array:
        """Returns the mean target that the outputs stand for."""
        return outputs

    def curvature(self, fit: Array) -> Array:
        """Returns the loss's second derivative in each output."""
        return jnp.ones_like(fit)

    def unit(self, typical_error: Array, times: float) -> Array:
        """Returns the error that makes a coin of 1, if that is to be `times` the typical one."""
        return times * typical_error

    def prediction(self, fit: Array, origin: Origin) -> Array:
        """Returns a fit as the user gets it."""
        return origin.reading[0] + (origin.reading[1] + fit[0])


@dataclasses.dataclass(frozen=True)
class Label:
    """A target that is one of `classes`. The outputs are logits, and the loss is the log loss.

    The methods are as in `Number`. An error is a coin as it stands, as it lies between -1 and 1.
    """

    classes: int
    steepest: ClassVar[float] = 0.25
    # Logits that were fitted alone would have to be undone wherever the trees are sure.
    line_sees_trees: ClassVar[bool] = True

    @property
    def outputs(self) -> int:
        return 1 if self.classes == 2 else self.classes

    def accepts(self, value: Any) -> Any:
        return (value >= 0) & (value < self.classes) & (value % 1 == 0)

    def encode(self, reading: Array, origin: Origin) -> Array:
        return (jnp.arange(self.classes)[-self.outputs :] == reading[0]).astype(reading.dtype)

    def fit(self, outputs: Array) -> Array:
        return jax.nn.sigmoid(outputs) if self.classes == 2 else jax.nn.softmax(outputs)

    def curvature(self, fit: Array) -> Array:
        return fit * (1 - fit)

    def unit(self, typical_error: Array, times: float) -> Array:
        return jnp.ones_like(typical_error)

    def prediction(self, fit: Array, origin: Origin) -> Array:
        shares = jnp.concatenate([1 - fit, fit]) if self.classes == 2 else fit
        return LEAST_PROBABILITY + (1 - self.classes * LEAST_PROBABILITY) * shares


Target = Number | Label
