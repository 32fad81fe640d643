"""The floor under each matrix's rate, which it pays for with what it has won.

`rates` bets on whether a longer step would have been better now. In noise the answer is no long
before it is no for the whole run. So a matrix risks a share of its past gains on steps that are
longer than that, and one that has gained nothing risks nothing. Long steps pay only if the
run comes to rest after them, so there is no floor unless its length is known.

Arrays here have an entry for each parameter array. Losses are for one coordinate of an array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax.optim.rate_free.rates import DELAY, Constants

FORGETTING = 0.25  # What was won, and the highest cost, fade as the age to the power of minus this.
WARM_UP = 200.0  # The floor rises for this many steps.
LONG_RUN = 1600.0  # A longer run than this has a lower floor throughout.


class Gains(NamedTuple):
    """What each array has won, and what a step costs it.

    Attributes:
      wealth: by how much the moves of its running mean have lowered the loss, to first order.
      peak: the highest wealth. Long steps keep the present loss up, so the floor goes by this.
      cost: the loss that a step of 1 puts at risk, which is the mean magnitude of the gradient.
      highest_cost: its maximum.
    """

    wealth: Array
    peak: Array
    cost: Array
    highest_cost: Array


def update(old: Gains, won: Array, gradient: Array, age: Array) -> Gains:
    """The gains after a step that has `won` this much, at a `gradient` of this mean magnitude."""
    kept = 1 - FORGETTING / (age + DELAY)
    wealth = jnp.maximum(kept * old.wealth + won, 0)
    cost = old.cost + (gradient - old.cost) / jnp.minimum(age + 1, DELAY)
    cost = jnp.where(old.cost > 0, cost, gradient)
    peak = jnp.maximum(kept * old.peak, wealth)
    return Gains(wealth, peak, cost, jnp.maximum(kept * old.highest_cost, cost))


def floor(
    gains: Gains, size: Array, width: Array, step: Array, steps: Array, constants: Constants
) -> Array:
    """The least rate at `step` of `steps`, for weights of this mean `size`. A vector has none."""
    earned = constants.share * ratio(gains.peak, gains.cost)
    # A layer keeps the size of its input with weights of about 1 / sqrt(width). Smaller ones are
    # meant to grow toward that and larger ones need not, so the cap goes by a mean of the two.
    weight = root(size / jnp.sqrt(width))
    # A gradient that dies down shows a precise fit, which long steps would spoil.
    unfitted = root(ratio(gains.cost, gains.highest_cost))
    affordable = jnp.minimum(earned, constants.cap * weight * unfitted)

    planned = root(ratio(steps - step, steps) * jnp.minimum(ratio(LONG_RUN, steps), 1))
    course = jnp.minimum(step / WARM_UP, planned)
    return jnp.where(width > 1, affordable * course, 0)
