"""The slow part of `rate_free`: how each parameter array learns its rate.

An array's displacement is how far it is from its own running mean. Its payoff says whether the loss
would be lower further along that line, and so whether longer steps would have won. The rate grows
with the payoffs as a bettor's wealth does, and nothing but a run of winnings can raise it.

docs/optimizer-rule.md states the whole rule. Arrays here have an entry for each parameter array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import ratio
from ctw_jax.optim.rate_free.gradient_scale import OUTLIER, QUIET

DELAY = 30.0  # This is added to the age, to temper the first steps.
OLDEST = 20_000.0  # The age stops here, so that a very long run can still adapt.
RECENT = 0.1  # A running mean covers this share of the age.
STREAK = 7.0  # A streak is about this many payoffs long.
LEAST_SIZE = 0.1  # An array's first rate is that of at least this share of the model's weights.
ZERO_START_RATE = 1e-5  # The first rate of a model that is all zeros, and so gives no scale.
# A run of more steps than this goes more slowly, by this power of its length.
LONG_RUN, STRETCHING = 1600.0, 1 / 3
LOWEST_RATE, HIGHEST_RATE = 1e-30, 1e10  # Between these, no step underflows or overflows.


class Constants(NamedTuple):
    """The constants that were chosen by search. The benchmark's ablation switches them off.

    Attributes:
      first_step: the first rate is this over cbrt(size of the array * arrays) of a weight.
      window: the running mean takes in `window / age` of the displacement at each step.
      inertia: a step follows the displacement by this share of what the running mean takes in.
      focus: the share of a coordinate's step that is in proportion to its own displacement.
      loud: a win counts in full if the recent gradients are at least this share of their scale.
      sharing: a winning array loses this share of its lead over the model as a whole, but at most
        twice its winnings.
      gain: the log rate moves by this times the payoff,
      young_gain: and by this over the square root of the age times the payoff.
      reach: the displacement aimed at, in units of the rate times the square root of the age.
      rise: the log rate rises toward that aim by up to this over the age, times its winnings,
      fall: and falls toward it by up to this over the age.
      credit: the sign tree's wealth before any winnings, in rates.
      most_winnings: the limit of its winnings, in rates. Without one, its offsets could drown the
        payoffs, and the rate would collapse.
      share: the floor under the rate is this many times the way that the array has won,
      cap: and at most this share of a weight.
    """

    first_step: ArrayLike = 0.03
    window: ArrayLike = 3.2
    inertia: ArrayLike = 0.55
    focus: ArrayLike = 0.07
    loud: ArrayLike = 0.3
    sharing: ArrayLike = 0.75
    gain: ArrayLike = 0.003
    young_gain: ArrayLike = 0.015
    reach: ArrayLike = 0.46
    rise: ArrayLike = 6.4
    fall: ArrayLike = 16.0
    credit: ArrayLike = 9.0
    most_winnings: ArrayLike = 30.0
    share: ArrayLike = 6.0
    cap: ArrayLike = 0.045


class Rates(NamedTuple):
    """The rate of each array, and what it is learned from.

    Attributes:
      rate: the root mean square of the array's steps.
      age: the steps that the array has learned from. It shrinks when the past is out of date.
      payoff_size: the mean magnitude of the payoffs.
      streak: the mean of the last few payoffs, each clipped to between -1 and 1.
      winnings: the mean of the payoffs over a longer time.
    """

    rate: Array
    age: Array
    payoff_size: Array
    streak: Array
    winnings: Array

    @property
    def span(self) -> Array:
        """How many steps a running mean covers: all at first, and in the end a tenth of the age."""
        return jnp.minimum(self.age + 1, DELAY + RECENT * self.age)

    def mean(self, old: Array, value: Array) -> Array:
        """A running mean after `value`."""
        return old + (value - old) / self.span


def first_rates(
    sizes: Array, coordinates: Array, layers: Array, trained: Array, constants: Constants
) -> Array:
    """A step that is safe for weights of these mean `sizes`, as the changes of many add up.

    An array of zeros or of ones says nothing about a good step, so it takes the model's size.
    Nor does one that starts far below the others, as a LayerScale does, for it is meant to grow.
    The model's size is that of the arrays that are `trained`, as others may be constants of any
    size. While those are all zeros, it is the smallest size that there is.
    """
    weights = jnp.where(trained, coordinates, 0)
    typical = ratio(jnp.sum(sizes * weights), jnp.sum(weights))
    smallest = jnp.min(sizes, where=sizes > 0, initial=jnp.inf)
    typical = jnp.where(typical > 0, typical, jnp.minimum(smallest, sizes.max()))
    sizes = jnp.where(sizes > 0, jnp.clip(sizes, LEAST_SIZE * typical, typical), typical)
    rates = constants.first_step * sizes / jnp.cbrt(coordinates / layers * layers.sum())
    return jnp.where(sizes > 0, rates, ZERO_START_RATE)


class Evidence(NamedTuple):
    """What one step shows about each array.

    Attributes:
      payoff: the mean of -gradient * displacement, with the gradient in the units of its scale.
      worth: what a payoff of 1 is worth to the whole model's loss.
      loudness: the size of the recent gradients, as a share of their scale.
      displacement: the root mean square of the displacement.
      steady: whether the gradient gets full steps, and most of it has long kept its sign.
    """

    payoff: Array
    worth: Array
    loudness: Array
    displacement: Array
    steady: Array


def update(old: Rates, seen: Evidence, pace: Array, slowness: Array, constants: Constants) -> Rates:
    """The rates after a step that moved the arrays. `pace` is the user's schedule.

    They change `slowness` times more slowly, as the longest steps that pay at the start would leave
    the weights too large for a long run.
    """
    c, age = constants, old.age
    payoff_size = old.mean(old.payoff_size, jnp.abs(seen.payoff))
    payoff = jnp.clip(ratio(seen.payoff, payoff_size), -OUTLIER, OUTLIER)
    # Little is won from a gradient that has died down, nor at the cost of the other arrays.
    payoff = jnp.minimum(payoff, jnp.minimum(seen.loudness / c.loud, 1) * payoff)
    winnings, weights = old.mean(old.winnings, payoff), seen.worth * payoff_size
    lead = winnings - ratio(jnp.sum(weights * winnings), weights.sum())
    # An array that is quiet beside another cannot be taking much from it.
    lead *= jnp.minimum(ratio(weights / QUIET, weights.max()), 1)
    unearned = jnp.maximum(jnp.minimum(c.sharing * lead, 2 * winnings), 0)

    # The displacement falls short of a random walk's if the steps cancel, or are not taken in full.
    # That lowers the rate, unless a steady gradient shows that something else holds the weights
    # back. A longer displacement raises the rate only as far as it has paid.
    aim = c.reach * old.rate * pace * jnp.sqrt(age + 1)
    excess = ratio(seen.displacement - aim, seen.displacement + aim)
    rise, fall = c.rise * jnp.clip(winnings - unearned, 0, 1), jnp.where(seen.steady, 0, c.fall)
    change = (c.gain + c.young_gain / jnp.sqrt(age + DELAY)) * (payoff - unearned)
    change += jnp.where(excess > 0, rise, fall) * excess / (age + DELAY)
    rate = old.rate * jnp.exp(jnp.minimum(pace, 1) * change / slowness)

    # An unbroken streak of wins shows that the problem has changed, and the past is out of date.
    # The high power keeps a streak that noise gives by chance from having any effect.
    streak = old.streak + (jnp.clip(payoff, -1, 1) - old.streak) / STREAK
    age = (age + 1) * (1 - jnp.maximum(streak, 0) ** STREAK / STREAK)
    rate, age = jnp.clip(rate, LOWEST_RATE, HIGHEST_RATE), jnp.minimum(age, OLDEST)
    return Rates(rate, age, payoff_size, streak, winnings)


def stretch(steps: Array, width: Array) -> Array:
    """How many times more slowly a matrix goes in a run of so many `steps` than in a short one.

    A vector has a `width` of 1 and no floor under its rate, and would only anneal later.
    """
    return jnp.where(width > 1, jnp.maximum(steps / LONG_RUN, 1) ** STRETCHING, 1)
