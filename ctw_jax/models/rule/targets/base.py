"""What any kind of target tells the terms about a row, and what a model may ask it."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax.models.rule.clock import Moment

# Under a log loss the floor's bettor starts with this, which is what the surest miss can cost.
ENDOWMENT = 14
# For each unit of roughness, the line averages over at least this many rows, and its slopes and the
# trees act as if they had seen this many more. Without that, the slow way down from each overshoot
# would look like a trend that calls for a higher rate.
CARE = 20


class Fits(NamedTuple):
    """A model's answer to a row, on the scale of the target.

    Attributes:
      learned: each output of the line, the categories and the trees, through the link.
      whole: the outputs that stand for the target, with the autoregression.
      trees: the trees' part of each output, before the link.
    """

    learned: Array
    whole: Array
    trees: Array


class Errors(NamedTuple):
    """What a target shows. Arrays have an entry for each output that the model learns.

    Attributes:
      target: that of the first output. A count is fenced, and has the usual one added before its
        log is taken. A number is not, as the fence stands around a prediction that may be wild.
      of_fit: the negative gradient of the loss, without the autoregression.
      of_line: the same, as the line and the categories are to learn from it.
      served: the same with the autoregression, for the outputs that stand for the target.
      shown: the error of the first output as the user got it, with no fence. Where no target is
        negative, a 0 lies a typical error lower. A quantile that should be 0 would otherwise hover
        around it, and leave the zeros outside the band for part of the time.
      weight: how much the row should teach. It is 0 for an outlier.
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
      rarity: how many rows a level must cover to hold enough of the target's spikes.
      spikiness: how far those matter, from 0 to 1.
      is_outlier: whether the target was an outlier.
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
    rarity: Any
    spikiness: Any
    is_outlier: Array
    is_lost: Array

    def scaled(self, shares: Array) -> "Errors":
        """Leaves the terms only these shares to learn."""
        return self._replace(of_fit=shares * self.of_fit, of_line=shares * self.of_line)

    @property
    def oversteep(self) -> Array:
        """By how much the curvature on the way to the target exceeds `steepest`, if it does."""
        return jnp.maximum(self.curvature + self.excess - self.steepest, 0)


class Target:
    """All in which the models of different kinds of target differ.

    What a model learns of its target is its *gauge*, which is a pytree of the target's own kind.

    Attributes:
      classes: how many classes there are, or 0.
      views: in how many forms the terms see each numeric feature.
      is_linear: whether the sum of the terms is the prediction itself, and not a log or a logit.
    """

    classes: int = 0
    views: ClassVar[int] = 1
    is_linear: ClassVar[bool] = False

    @property
    def outputs(self) -> int:
        """How many outputs stand for the target."""
        return 1

    @property
    def learned_outputs(self) -> int:
        """How many the terms learn. Those that stand for the target come first."""
        raise NotImplementedError

    def with_classes(self, classes: int) -> Self:
        """Returns the same kind of target with so many classes, if it has any."""
        return self

    def spell(self) -> tuple[Any, ...]:
        """The name and the first arguments of the call that makes such a model."""
        raise NotImplementedError

    def accepts(self, value: Any) -> Any:
        """Whether a value that is not NaN can be learned from."""
        raise NotImplementedError

    def check(self, value: float) -> None:
        """Raises if a value that it does not accept is the user's mistake."""

    def start(self, outputs: Array, dtype: np.dtype) -> Any:
        """Returns the first gauge, for a model that uses so many `outputs`."""
        raise NotImplementedError

    def memory(self, gauge: Any, longest: Array) -> Array:
        """Returns how many rows the model is to remember at present."""
        return longest

    def span(self, gauge: Any, now: Moment) -> Array:
        """Returns the largest effect that can be believed. A model that is lost believes none."""
        raise NotImplementedError

    def link(self, gauge: Any, outputs: Array) -> Array:
        """Returns the fits that some outputs stand for."""
        return outputs

    def prediction(self, gauge: Any, fits: Fits) -> Array:
        """Returns the prediction as the user gets it."""
        raise NotImplementedError

    def judge(
        self, gauge: Any, fits: Fits, reading: Array, calm: Array, now: Moment
    ) -> tuple[Any, Errors]:
        """Returns the gauge after the target `reading`, and the errors of `fits`."""
        raise NotImplementedError

    def outcome(self, y: Array) -> Array:
        """Returns a target in the form of a prediction."""
        return y

    def baseline(self, gauge: Any, mean: Array, weight: Array) -> Array:
        """Returns the prediction that follows from the `mean` of outcomes of this `weight`."""
        return mean

    def miss(self, prediction: Array, y: Array) -> Array:
        """Returns the root of the loss, as the loss itself could overflow."""
        raise NotImplementedError

    def radius(self, ends: Array) -> Array:
        """Returns the root of the floor's endowment, for targets between these `ends`."""
        raise NotImplementedError

    def risk(self, prediction: Array, baseline: Array, ends: Array) -> Array:
        """Returns what the prediction stands to lose beside the baseline, in endowments.

        That is its loss if the target is at the baseline.
        """
        return ratio(self.miss(prediction, baseline), self.radius(ends)) ** 2

    def losses(self, predictions: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Returns the loss of each of the `predictions` `[rows, classes or 1]`, in NumPy."""
        raise NotImplementedError

    def means(self, gauge: Any, fits: np.ndarray) -> np.ndarray:
        """Returns the means that `fits` `[rows, outputs]` stand for, but for a common origin."""
        return fits

    def unlinked(self, fits: np.ndarray) -> np.ndarray:
        """Undoes `link` for `fits` `[rows, outputs]`."""
        return fits
