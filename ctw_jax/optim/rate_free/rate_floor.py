"""The course of the rates over a run: the floor under them, and their rest at its end.

`rates` bets on whether a longer step would have been better now. In noise the answer is no long
before it is no for the whole run. So a matrix keeps steps as long as the way that it once won,
up to a share of a weight. One that has won little, or that is close to a precise fit, keeps the
rate that it has learned.

Arrays here have an entry for each parameter array. A run of unknown length has 0 `steps`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax.optim.rate_free.rates import DELAY, LONG_RUN, Constants, Rates, stretch

FORGETTING = 0.25  # The highest gradient fades as the age to the power of minus this.
WARM_UP = 700.0  # In a run of known length, the floor rises by its full height in this many steps.
# With no end to rest at, it waits for a long run, rises this slowly, and stops at this share.
OPEN_WARM_UP, OPEN_HEIGHT = 20_000.0, 0.2
OPEN_STEP = 0.12  # Its height is then also at most this share of a weight as it really is.
REST = 0.3  # The rates come to rest over this last share of a run whose length is known,
STILL_WINNING = 1 / 3  # unless their winnings are as high as this.


class Progress(NamedTuple):
    """How far each array has come, and how much is left for it to fit.

    Attributes:
      won: the longest way that it has won, which is a mean payoff over the size of the gradient.
      gradient: the mean magnitude of its recent gradients.
      highest_gradient: a fading maximum of that.
    """

    won: Array
    gradient: Array
    highest_gradient: Array

    def add(self, payoff: Array, gradient: Array, age: Array) -> "Progress":
        """The progress after a mean `payoff` and a `gradient`, both in the units of the loss."""
        recent = self.gradient + (gradient - self.gradient) / jnp.clip(age, 1, DELAY)
        recent = jnp.where(self.gradient > 0, recent, gradient)
        won = jnp.maximum(self.won, ratio(payoff, recent))
        faded = (1 - FORGETTING / (age + DELAY)) * self.highest_gradient
        return Progress(won, recent, jnp.maximum(faded, recent))


def floor(
    progress: Progress, size: Array, width: Array, step: Array, steps: Array, constants: Constants
) -> Array:
    """The least rate at `step` of `steps`, for weights of this mean `size`. A vector has none."""
    # A layer keeps the size of its input with weights of about 1 / sqrt(width).
    height = jnp.minimum(constants.share * progress.won, constants.cap / jnp.sqrt(width))
    # A gradient that dies down shows a precise fit, which long steps would spoil.
    unfitted = ratio(progress.gradient, progress.highest_gradient)

    planned = height * jnp.minimum(step / WARM_UP, ratio(steps - step, steps))
    # With no rest to undo the harm to a fit, the floor must be more careful.
    open_course = jnp.clip((step - steps - LONG_RUN) / OPEN_WARM_UP, 0, OPEN_HEIGHT)
    open_ended = jnp.minimum(height, OPEN_STEP * size) * open_course * unfitted
    least = jnp.where(step < steps, planned, open_ended) * unfitted
    return jnp.where(width > 1, least / stretch(jnp.maximum(step, steps), width), 0)


def rested(rates: Rates, displacement: Array, step: Array, steps: Array) -> Array:
    """The rate at `step`, which falls in a straight line toward 0 as the last of `steps` nears.

    One that is still winning is spared, as it is far from the noise that a rest would remove. If
    the run goes on, the rate comes back as slowly, to the one that its displacement shows.
    """
    left = steps - step
    is_near = jnp.abs(left) < REST * steps
    settled = 1 - jnp.clip(rates.winnings / STILL_WINNING, 0, 1)
    resting = rates.rate * (1 - settled / (jnp.abs(left) + 2))
    waking = ratio(-left, REST * steps) * displacement / jnp.sqrt(rates.age + 1)
    changed = jnp.where(left >= 0, resting, jnp.maximum(rates.rate, waking))
    return jnp.where(is_near, changed, rates.rate)
