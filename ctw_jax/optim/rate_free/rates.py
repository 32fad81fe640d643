"""The slow part of `rate_free`: how each parameter array learns its rate.

A rate is the root mean square of an array's steps. It is learned from the array's travel, which is
how far the parameters are from their own running mean. Two questions are asked at every step:

- The payoff: would the loss be lower further along the travel? If so the rate is too low.
- The reach: is the travel longer than a random walk of this rate would be? If not, the steps are
  cancelling one another and the rate is too high.

docs/optimizer-rule.md states the whole rule. Arrays here have an entry for each parameter array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

OLDEST = 20_000.0  # The age stops here, so that a very long run can still adapt.
ZERO_START_RATE = 1e-6  # The first rate of a model that is all zeros, and so gives no scale.
LOWEST_RATE, HIGHEST_RATE = 1e-30, 1e10  # Between these, no step underflows or overflows.
# One batch counts for at most this many typical payoffs. A negative one may count for more: where
# one label is rare, all the evidence against a high rate comes in a few large payoffs.
LEAST_PAYOFF, MOST_PAYOFF = -12.0, 5.0
MOST_LOG_REACH = 2.0  # The reach pushes no harder once it is e**2 times off its target.
# Each of these means remembers the first number of steps, plus the age over the second number.
PAYOFF_MEMORY, TREND_MEMORY, DIRECTION_MEMORY = (50.0, 50.0), (30.0, 10.0), (20.0, 10.0)
GAIN_DELAY, REACH_DELAY = 10.0, 30.0  # These are added to the age, to temper the first steps.
AGREEMENT_FADING = 0.85  # The agreement looks at the last seven payoffs or so.
AGREEMENT_POWER = 6  # This keeps the agreement that noise gives by chance from having any effect.
WARM_UP_FADING = 0.995  # A warm-up that never overshoots still ends after some hundred steps.
LONGEST_STEP = 2.0  # A rate above this many times the travel means that steps are not applied,
SETTLING = 3.0  # once there have been this many steps to make a travel.
LEAST_STEP = 1e-3  # A rate is at least this many spacings of the floats at a typical weight.
STUCK_STEP = 8.0  # A stuck array's rate is raised to this many spacings,
STUCK_GROWTH, SURGE_GROWTH = 1.1, 2.0  # by these factors a step.


class Constants(NamedTuple):
    """The constants that were chosen by search. The benchmark's ablation switches them off.

    Attributes:
      window: the running mean takes in `window / age` of the travel at each step.
      carry: a step goes on along the travel by this share of what the running mean takes in.
      focus: the share of a coordinate's step that is in proportion to its own travel.
      sharing: the whole model's share in the payoff that an array learns from.
      gain: the log rate moves by this times the payoff,
      young_gain: and by this over the square root of the age times the payoff.
      reach: the travel that is aimed at, in units of the rate times the square root of the age.
      reach_gain: the log rate moves by this over the age times the log of the reach's excess.
      veto: how strongly a run of negative payoffs stops the reach from raising the rate.
      stale: a travel of more than this many steps for each step of the age is out of date.
      warm_up_gain: the log rate moves by this times the model's payoff while it warms up.
      warm_up_drift: is added to that payoff, so that noise alone does not hold a warm-up back.
      warm_up_brake: the share of the warm-up that one negative payoff ends.
      boost: the log rate moves by this much more when all recent payoffs agree.
      rejuvenation: the share of the age that is then lost at each step.
      safe_step: a safe step is this over sqrt(size of the array * number of arrays) of a weight,
      most_safe_step: but at most this much of one.
      first_step: the first rate, as a share of a safe step.
      credit: the sign tree's wealth before any winnings, in rates.
      most_winnings: the limit of its winnings, in rates. Without one, its offsets could drown the
        payoffs, and the rate would collapse.
    """

    window: ArrayLike = 3.2
    carry: ArrayLike = 0.55
    focus: ArrayLike = 0.07
    sharing: ArrayLike = 0.15
    gain: ArrayLike = 0.002
    young_gain: ArrayLike = 0.03
    reach: ArrayLike = 0.52
    reach_gain: ArrayLike = 4.8
    veto: ArrayLike = 4.5
    stale: ArrayLike = 0.06
    warm_up_gain: ArrayLike = 0.21
    warm_up_drift: ArrayLike = 0.3
    warm_up_brake: ArrayLike = 0.33
    boost: ArrayLike = 0.04
    rejuvenation: ArrayLike = 0.1
    safe_step: ArrayLike = 2.2
    most_safe_step: ArrayLike = 0.16
    first_step: ArrayLike = 0.07
    credit: ArrayLike = 9.0
    most_winnings: ArrayLike = 30.0


class FadingMean(NamedTuple):
    """A mean that forgets, with no bias toward zero at its start."""

    mean: Array
    weight: Array

    def add(self, value: Array, memory: Array) -> "FadingMean":
        """The mean after `value`. It remembers about `memory` values."""
        weight = (1 - 1 / memory) * self.weight + 1
        return FadingMean(self.mean + (value - self.mean) / weight, weight)


class Rates(NamedTuple):
    """The rate of each array, and what it is learned from.

    Attributes:
      rate: the root mean square of the array's steps.
      age: the steps that the array has learned from. It shrinks when the past is out of date.
      first_size: the size of a weight at the start. It is 0 if the whole model started at zero.
      warm_up: falls from 1 to 0 as the warm-up ends.
      payoff_size: the typical magnitude of the array's payoff.
      model_payoff_size: the same for the whole model's payoff.
      agreement: the mean of the last few payoffs, each clipped to between -1 and 1.
      model_agreement: the same for the whole model's payoffs.
      trend: the mean of the payoffs over a longer time.
    """

    rate: Array
    age: Array
    first_size: Array
    warm_up: Array
    payoff_size: FadingMean
    model_payoff_size: FadingMean
    agreement: Array
    model_agreement: Array
    trend: Array


class Evidence(NamedTuple):
    """What one step shows about each array.

    Attributes:
      payoff: the mean of -gradient * travel, with the gradient in the units of its scale.
      model_payoff: the sum of -gradient * travel over the whole model, in one common unit.
      travel: the root mean square of the travel.
      size: the mean magnitude of the weights.
      coordinates: the number of weights.
      stubborn: whether most of the gradient has kept its sign for a long time.
    """

    payoff: Array
    model_payoff: Array
    travel: Array
    size: Array
    coordinates: Array
    stubborn: Array


def start(blank: Rates, seen: Evidence, constants: Constants) -> Rates:
    """The rates for the first step: a small share of a step that is safe at this size of weights.

    An array of zeros or of ones says nothing about a good step, so it takes the model's size.
    """
    typical = jnp.sum(seen.size * seen.coordinates) / jnp.sum(seen.coordinates)
    size = jnp.where(seen.size > 0, jnp.minimum(seen.size, typical), typical)
    rate = constants.first_step * _safe_share(seen.coordinates, constants) * size
    rate = jnp.where(size > 0, rate, ZERO_START_RATE)
    return blank._replace(rate=rate, first_size=size, warm_up=jnp.ones_like(rate))


def update(old: Rates, seen: Evidence, pace: Array, constants: Constants) -> Rates:
    """The rates after a step that moved the arrays. `pace` is the user's schedule."""
    c, age = constants, old.age
    memory = _span(PAYOFF_MEMORY, age)
    payoff_size = old.payoff_size.add(jnp.abs(seen.payoff), memory)
    model_payoff_size = old.model_payoff_size.add(jnp.abs(seen.model_payoff), memory)
    model_payoff = _in_units(seen.model_payoff, model_payoff_size)
    payoff = (1 - c.sharing) * _in_units(seen.payoff, payoff_size) + c.sharing * model_payoff
    vote, model_vote = jnp.clip(payoff, -1, 1), jnp.clip(model_payoff, -1, 1)
    agreement = old.agreement + (1 - AGREEMENT_FADING) * (vote - old.agreement)
    model_agreement = old.model_agreement + (1 - AGREEMENT_FADING) * (
        model_vote - old.model_agreement
    )
    trend = old.trend + (payoff - old.trend) / _span(TREND_MEMORY, age)
    certainty = agreement**AGREEMENT_POWER

    # The warm-up ends when the model overshoots. It and the boost are the quick terms, and they
    # slow down once the rate is a large step for weights of this size.
    warm_up = old.warm_up * WARM_UP_FADING * (1 + c.warm_up_brake * jnp.minimum(model_vote, 0))
    warm_up *= jnp.exp(jnp.minimum(model_agreement, 0) / 2)
    quick = c.warm_up_gain * warm_up * (model_vote + c.warm_up_drift) + c.boost * certainty * vote
    safe = _safe_share(seen.coordinates, c) * jnp.maximum(old.first_size, seen.size)
    quick /= jnp.where((quick > 0) & (old.first_size > 0), 1 + (old.rate / safe) ** 2, 1)

    # The reach must never win against the payoffs: where a loss is nearly flat, any rate walks
    # freely, and it would rise without end. Nor does it lower the rate while the gradient is
    # stubborn, as the steps then cannot be cancelling one another.
    falls = (~seen.stubborn).astype(age.dtype)
    aim = c.reach * old.rate * pace * jnp.sqrt(age + 1)
    excess = jnp.clip(jnp.log(ratio(seen.travel, aim)), -MOST_LOG_REACH, MOST_LOG_REACH)
    excess *= jnp.where(excess > 0, jnp.clip(1 + c.veto * trend, 0, 1), falls)

    change = (c.gain + c.young_gain / jnp.sqrt(age + GAIN_DELAY)) * payoff
    change += quick + c.reach_gain / (age + REACH_DELAY) * excess
    rate = old.rate * jnp.exp(jnp.minimum(pace, 1) * change)
    # A later transformation may shrink the steps. The rate must not grow to make up for that.
    # It need not fall if the gradient is stubborn, as when weight decay cancels the steps.
    least = jnp.where(seen.stubborn, old.rate, old.rate / 2)
    most = jnp.maximum(LONGEST_STEP * ratio(seen.travel, pace), least)
    rate = jnp.minimum(jnp.where(age > SETTLING, jnp.minimum(rate, most), rate), HIGHEST_RATE)

    # Payoffs that are all positive show that the problem has changed, and the past is out of date.
    outdated = jnp.where(agreement > 0, certainty, 0)
    age = jnp.minimum((age + 1) * (1 - c.rejuvenation * outdated), OLDEST)
    return Rates(
        rate,
        age,
        old.first_size,
        warm_up,
        payoff_size,
        model_payoff_size,
        agreement,
        model_agreement,
        trend,
    )


def is_stale(rates: Rates, travel: Array, stride: Array, constants: Constants) -> Array:
    """Whether the travel is an overshoot that steps of the length `stride` are too short to undo.

    Its payoffs would stay negative however far the rate fell, so it has to be forgotten.
    """
    return (rates.trend < 0) & (travel > constants.stale * stride * (rates.age + REACH_DELAY))


def above_rounding(
    rate: Array, old_rate: Array, spacing: Array, stuck: Array, surge: Array
) -> Array:
    """The rate, kept from vanishing among floats that are `spacing` apart.

    Rounding may be swallowing the steps of an array that is `stuck`, so its rate is raised. That
    happens faster in a `surge` of the gradient, which shows that a converged array must move again.
    """
    growth = jnp.where(surge, SURGE_GROWTH, jnp.where(stuck, STUCK_GROWTH, jnp.zeros_like(rate)))
    raised = jnp.minimum(growth * old_rate, STUCK_STEP * spacing)
    return jnp.maximum(jnp.maximum(rate, raised), jnp.maximum(LEAST_STEP * spacing, LOWEST_RATE))


def uptake(rates: Rates, constants: Constants) -> Array:
    """The share of the travel that the running mean takes in at this step."""
    return jnp.divide(constants.window, rates.age + constants.window)


def direction_memory(rates: Rates) -> Array:
    """The number of steps over which the length of the base's direction is averaged."""
    return _span(DIRECTION_MEMORY, rates.age)


def _span(memory: tuple[float, float], age: Array) -> Array:
    least, divisor = memory
    return least + age / divisor


def _safe_share(coordinates: Array, constants: Constants) -> Array:
    """The share of a weight that a step can safely be. The changes of many weights add up."""
    share = constants.safe_step / jnp.sqrt(coordinates * len(coordinates))
    return jnp.minimum(share, constants.most_safe_step)


def _in_units(payoff: Array, payoff_size: FadingMean) -> Array:
    return jnp.clip(ratio(payoff, payoff_size.mean), LEAST_PAYOFF, MOST_PAYOFF)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    return jnp.where(denominator > 0, numerator / denominator, 0)
