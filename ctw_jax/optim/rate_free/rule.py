"""What `rate_free` learns from one gradient, on the few numbers that it keeps for each array.

Every array here has the parameter arrays along its last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import select
from ctw_jax.optim.rate_free import rate_floor, rates, sign_tree
from ctw_jax.optim.rate_free.gradient_scale import OUTLIER, GradientScale, Spikes
from ctw_jax.optim.rate_free.measurements import Measurements
from ctw_jax.optim.rate_free.rate_floor import Progress
from ctw_jax.optim.rate_free.rates import Rates
from ctw_jax.optim.rate_free.state import Statistics

FAINT_RATE = 2e-4  # A faint gradient leaves a rate of this share of a weight for a later, real one.
NOISY_LENGTH = 0.45  # This is the root mean square of `adam.direction` in pure noise.


class Settings(NamedTuple):
    """The arguments of `rate_free` at one step.

    Attributes:
      step: the number of this step, from 1.
      steps: the length of the run, or 0 if that is unknown.
      pace: the value of the schedule.
      decays: each array's weight decay. It is None if there is never any.
      layers: how many layers each array holds.
      widths: the shorter side of one of them. It is 1 for a vector.
    """

    step: Array
    steps: Array
    pace: Array
    decays: Array | None
    depth: Array
    layers: Array
    widths: Array
    constants: rates.Constants


class Gradient(NamedTuple):
    """Each array's gradient, beside its earlier ones.

    Attributes:
      scale: the scale, which has seen this gradient.
      spikes: likewise.
      size: its mean magnitude in the units of the scale, once it is clipped.
      factor: brings it to that size.
    """

    scale: GradientScale
    spikes: Spikes
    size: Array
    factor: Array


class Lesson(NamedTuple):
    """What `learn` found.

    Attributes:
      statistics: the next statistics, but for those of the direction.
      audibility: the share of a full step that the gradient deserves.
      restart: whether the running mean must start anew from the present weights.
    """

    statistics: Statistics
    gradient: Gradient
    audibility: Array
    restart: Array


def learn(old: Statistics, seen: Measurements, settings: Settings) -> Lesson:
    """Learns from one gradient."""
    gradient = _in_scale(old, seen, settings)
    coins = sign_tree.Coins(*(gradient.factor * total for total in seen.coins))
    # Weights that were set from outside say nothing about the rate, and nor do weights that were
    # not moved at all, as when a later transformation freezes them.
    restart = _has_jumped(old, seen, settings)
    learns = (seen.gradient > 0) & (seen.checksum != old.checksum) & ~restart

    before = _started(old, seen, gradient, settings)
    audibility = _audibility(before, seen, gradient)
    evidence = _evidence(seen, gradient, coins, learns, audibility)
    slowness = rates.stretch(settings.steps, settings.widths)
    after = rates.update(before, evidence, settings.pace, slowness, settings.constants)
    after = select(learns, after, before)
    after = after._replace(rate=jnp.maximum(after.rate, _least_rate(old, before, seen, gradient)))

    progress = _progress(old, after, gradient, learns, restart)
    after = select(learns, _on_course(old, after, progress, seen, settings), after)
    new = old._replace(
        slow=after,
        fast=_next_tree(old.fast, coins, before, after, learns, audibility, settings),
        gradient=gradient.scale,
        spikes=gradient.spikes,
        progress=progress,
        checksum=jnp.where(seen.gradient > 0, seen.checksum, old.checksum),
        displacement=jnp.where(settings.step == 1, 0, seen.displacement),
    )
    return Lesson(new, gradient, audibility, restart)


def learn_direction(lesson: Lesson, square: Array, along: Array) -> Statistics:
    """The next statistics, from the means of direction**2 and of gradient * direction."""
    old, size = lesson.statistics, lesson.gradient.size
    return old._replace(
        square=jnp.where(size > 0, old.slow.mean(old.square, square), old.square),
        unit=jnp.where(old.unit != 0, old.unit, ratio(along, size)),
    )


def _in_scale(old: Statistics, seen: Measurements, settings: Settings) -> Gradient:
    fading = 1 / (jnp.minimum(settings.step - 1, rates.OLDEST) + rates.DELAY)
    kept, spikes = old.spikes.cut(seen.gradient, seen.side, old.gradient)
    scale = select(seen.gradient > 0, old.gradient.add(kept, fading, old.slow.span), old.gradient)
    size = jnp.minimum(ratio(kept, scale.scale), OUTLIER / 2)  # The scale has doubled.
    return Gradient(scale, spikes, size, ratio(size, seen.gradient))


def _has_jumped(old: Statistics, seen: Measurements, settings: Settings) -> Array:
    """Whether the weights are further from where they were than a step could have taken them."""
    stride = settings.pace * old.slow.rate + old.fast.amplitude + seen.precision * seen.size
    return (settings.step == 1) | (seen.displacement > 2 * old.displacement + OUTLIER * stride)


def _started(old: Statistics, seen: Measurements, gradient: Gradient, settings: Settings) -> Rates:
    """The rates so far, with a first one for each array that has had no gradient before."""
    trained = gradient.scale.scale > 0
    first = rates.first_rates(
        seen.size, seen.coordinates, settings.layers, trained, settings.constants
    )
    is_new = old.gradient.scale == 0
    return old.slow._replace(rate=jnp.where(is_new, first, old.slow.rate))


def _audibility(own: Rates, seen: Measurements, gradient: Gradient) -> Array:
    # A faint gradient may as well be real, and of a loss in another unit. Its digits tell which.
    is_rounding_error = gradient.scale.is_faint & seen.is_coarse
    return jnp.where(is_rounding_error, 0, gradient.scale.audibility(ratio(seen.size, own.rate)))


def _evidence(
    seen: Measurements, gradient: Gradient, coins: sign_tree.Coins, learns: Array, audibility: Array
) -> rates.Evidence:
    scale = gradient.scale.scale
    return rates.Evidence(
        payoff=gradient.factor * seen.payoff,
        worth=jnp.where(learns, ratio(scale, scale.max()) * seen.coordinates, 0),
        loudness=gradient.scale.loudness,
        displacement=seen.displacement,
        steady=(coins.steady > coins.total / 2) & (audibility == 1),
    )


def _least_rate(old: Statistics, before: Rates, seen: Measurements, gradient: Gradient) -> Array:
    """A rate whose steps are lost in rounding could never win, so it is lifted to where they count.

    Nor does a faint gradient use up the rate that a later, real one will need.
    """
    is_unmoved = seen.checksum == old.checksum
    is_stuck = (seen.gradient > 0) & (is_unmoved | (seen.gradient > OUTLIER * old.gradient.scale))
    lifted = jnp.minimum(2 * before.rate, seen.working_precision * seen.size)
    spared = jnp.minimum(before.rate, FAINT_RATE * seen.size)
    return jnp.maximum(
        jnp.where(is_stuck, lifted, 0), jnp.where(gradient.scale.is_faint, spared, 0)
    )


def _progress(
    old: Statistics, own: Rates, gradient: Gradient, learns: Array, restart: Array
) -> Progress:
    scale = gradient.scale.scale
    payoff = own.winnings * own.payoff_size * scale
    added = old.progress.add(payoff, gradient.size * scale, own.age)
    progress = select(learns, added, old.progress)
    # Past progress says nothing about other weights, nor about a loss in another unit.
    is_void = restart | (scale < old.gradient.scale / 2)
    return select(is_void, jax.tree.map(jnp.zeros_like, progress), progress)


def _on_course(
    old: Statistics, own: Rates, progress: Progress, seen: Measurements, settings: Settings
) -> Rates:
    """The rates after the floor and the rest have had their say."""
    step, steps = settings.step, settings.steps
    floor = rate_floor.floor(progress, seen.size, settings.widths, step, steps, settings.constants)
    floor /= _concentration(old, settings)
    rested = rate_floor.rested(own, seen.displacement, step, steps)
    return own._replace(rate=jnp.maximum(rested, floor))


def _concentration(old: Statistics, settings: Settings) -> Array:
    """How many times longer than the rate the steps of the weights that are in use are.

    A rate is a mean over the whole array. If few weights have a direction, they take all of it, and
    all of the focus too.
    """
    by_direction = jnp.maximum(ratio(NOISY_LENGTH * jnp.abs(old.unit), old.length), 1)
    return by_direction * (1 + settings.constants.focus * (by_direction - 1))


def _next_tree(
    old: sign_tree.SignTree,
    coins: sign_tree.Coins,
    before: Rates,
    after: Rates,
    learns: Array,
    audibility: Array,
    settings: Settings,
) -> sign_tree.SignTree:
    """Settles the bets that were made at the rates `before`, and sizes the next ones."""
    constants = settings.constants
    credit, limit = before.rate * constants.credit, after.rate * constants.most_winnings
    tree = select(learns, sign_tree.update(old, coins, settings.depth, credit, limit), old)
    wealth = constants.credit * after.rate + tree.winnings
    return tree._replace(amplitude=settings.pace * audibility * tree.loudness * wealth)
