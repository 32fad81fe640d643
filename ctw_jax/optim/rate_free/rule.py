"""The rule of `rate_free`, on the few numbers that it keeps for each parameter array.

`learn` updates those statistics from the arrays' measurements, and `plan` turns them into the
coefficients of each array's step. Every array here has the parameter arrays along its last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.pytrees import select
from ctw_jax.optim.rate_free import rate_floor, rates, sign_tree
from ctw_jax.optim.rate_free.gradient_scale import OUTLIER
from ctw_jax.optim.rate_free.measurements import Measurements
from ctw_jax.optim.rate_free.state import Statistics

LEAST_DIRECTION = 0.02  # A shorter direction than this is dying out, and is stretched no further.
FAINT_RATE = 2e-4  # A faint gradient leaves a rate of this share of a weight for a later, real one.
NOISY_DIRECTION = 0.25  # In noise, Adam's steps are about this share of its learning rate.
NOISY_SQUARE = 0.2  # This is the mean square of `adam.direction` in pure noise.


class Settings(NamedTuple):
    """The arguments of `rate_free` at one step.

    Attributes:
      pace: the value of the schedule.
      decays: each array's weight decay. It is None if there is never any.
      steps: the length of the run, or 0 if that is unknown.
      layers: how many layers each array holds.
      widths: the shorter side of one of them. It is 1 for a vector.
    """

    pace: Array
    decays: Array | None
    depth: Array
    steps: Array
    layers: Array
    widths: Array
    constants: rates.Constants


class Lesson(NamedTuple):
    """What `learn` found.

    Attributes:
      statistics: the next statistics, but for those of the direction.
      factor: brings the gradient to the units of its scale, and clips it.
      gradient: the mean magnitude of the gradient after that.
      audibility: the share of a full step that the gradient deserves.
      restart: whether the running mean must start anew from the present weights.
    """

    statistics: Statistics
    factor: Array
    gradient: Array
    audibility: Array
    restart: Array


class Plan(NamedTuple):
    """The coefficients of each array's step.

    Attributes:
      keep: the share of the displacement that is left after the running mean has moved.
      plain: multiplies the direction.
      focused: multiplies the direction times the magnitude of the displacement that is left.
      inertia: multiplies the displacement that is left.
      decay: multiplies the weights. It is None if there is no weight decay.
      old_offsets: the offset in each context in the last step.
      new_offsets: the same for this step.
    """

    keep: Array
    plain: Array
    focused: Array
    inertia: Array
    decay: Array | None
    old_offsets: list[Array]
    new_offsets: list[Array]


def learn(old: Statistics, seen: Measurements, step: Array, settings: Settings) -> Lesson:
    """Learns from the gradient that follows `step` earlier steps."""
    pace, depth, constants = settings.pace, settings.depth, settings.constants
    pushed, earlier = seen.gradient > 0, step.astype(pace.dtype)
    fading = 1 / (jnp.minimum(earlier, rates.OLDEST) + rates.DELAY)
    size, spikes = old.spikes.cut(seen.gradient, seen.side, old.gradient)
    scale = select(pushed, old.gradient.add(size, fading, old.rates.span), old.gradient)
    gradient = jnp.minimum(ratio(size, scale.scale), OUTLIER / 2)  # The scale has doubled.
    factor = ratio(gradient, seen.gradient)

    # Weights that were set from outside say nothing about the rate, and nor do weights that were
    # not moved at all, as when a later transformation freezes them.
    stride = pace * old.rates.rate + old.tree.amplitude + seen.precision * seen.size
    restart = (step == 0) | (seen.displacement > 2 * old.displacement + OUTLIER * stride)
    moved = seen.checksum != old.checksum
    learns = pushed & moved & ~restart

    trained = scale.scale > 0
    first = rates.first_rates(seen.size, seen.coordinates, settings.layers, trained, constants)
    # Behind a last layer of zeros, the other arrays have no gradient until the second step.
    is_new = (step <= 1) & (old.gradient.scale == 0)
    before = old.rates._replace(rate=jnp.where(is_new, first, old.rates.rate))
    room = ratio(seen.size, before.rate)
    # A faint gradient may as well be real, and of a loss in another unit. Its digits tell which.
    audibility = jnp.where(scale.is_faint & seen.is_coarse, 0, scale.audibility(room))
    coins = sign_tree.Coins(*(factor * total for total in seen.coins))
    evidence = rates.Evidence(
        payoff=factor * seen.payoff,
        worth=jnp.where(learns, ratio(scale.scale, scale.scale.max()) * seen.coordinates, 0),
        loudness=scale.loudness,
        displacement=seen.displacement,
        steady=(coins.steady > coins.total / 2) & (audibility == 1),
    )
    after = select(learns, rates.update(before, evidence, pace, constants), before)
    # A rate whose steps are lost in rounding could never win, so it is lifted to where they count.
    stuck = pushed & (~moved | (seen.gradient > OUTLIER * old.gradient.scale))
    lifted = jnp.minimum(2 * before.rate, seen.working_precision * seen.size)
    spared = jnp.where(scale.is_faint, jnp.minimum(before.rate, FAINT_RATE * seen.size), 0)
    least = jnp.maximum(jnp.where(stuck, lifted, 0), spared)
    after = after._replace(rate=jnp.maximum(after.rate, least))

    loss_unit = scale.scale
    won = _uptake(after, constants) * evidence.payoff * loss_unit
    gains = rate_floor.update(old.gains, won, gradient * loss_unit, before.age)
    gains = select(learns, gains, old.gains)
    # What was won says nothing about other weights, nor about a loss in another unit.
    is_void = restart | (loss_unit < old.gradient.scale / 2)
    gains = select(is_void, jax.tree.map(jnp.zeros_like, gains), gains)
    floor = rate_floor.floor(
        gains, seen.size, settings.widths, earlier + 1, settings.steps, constants
    )
    floor *= root(_share_in_use(old, seen))
    rate = jnp.maximum(rates.rested(after, earlier + 1, settings.steps), floor)
    after = after._replace(rate=jnp.where(learns, rate, after.rate))

    credit, limit = before.rate * constants.credit, after.rate * constants.most_winnings
    tree = select(learns, sign_tree.update(old.tree, coins, depth, credit, limit), old.tree)
    wealth = constants.credit * after.rate + tree.winnings
    tree = tree._replace(amplitude=pace * audibility * tree.loudness * wealth)

    displacement = jnp.where(step == 0, 0, seen.displacement)
    checksum = jnp.where(pushed, seen.checksum, old.checksum)
    new = Statistics(
        after, scale, old.square, old.unit, checksum, displacement, tree, gains, spikes
    )
    return Lesson(new, factor, gradient, audibility, restart)


def learn_direction(lesson: Lesson, square: Array, along: Array) -> Statistics:
    """The next statistics, from the means of direction**2 and of gradient * direction."""
    old = lesson.statistics
    return old._replace(
        square=jnp.where(lesson.gradient > 0, old.rates.mean(old.square, square), old.square),
        unit=jnp.where(old.unit != 0, old.unit, ratio(along, lesson.gradient)),
    )


def plan(
    old: Statistics, new: Statistics, lesson: Lesson, settings: Settings, contexts: int
) -> Plan:
    """The step from `old` to `new`. The tree's bets differ in at most `contexts` contexts."""
    pace, decays, depth, *_, constants = settings
    rate = pace * new.rates.rate
    length = jnp.maximum(root(new.square), LEAST_DIRECTION * jnp.abs(new.unit))
    # The age counts only the steps that had a gradient, so the running mean waits for those too.
    uptake = jnp.where(lesson.gradient > 0, _uptake(new.rates, constants), 0)
    keep = jnp.where(lesson.restart, 0, 1 - uptake)
    focus = jnp.where(keep * new.displacement > 0, constants.focus, 0)
    descent = -jnp.sign(new.unit) * lesson.audibility * ratio(rate, length)
    # The inertia fades faster than the steps, or it would keep weights swinging that have settled.
    inertia = pace * lesson.audibility**2 * constants.inertia
    # This is the learning rate at which the base alone would take such steps.
    base_rate = rate / jnp.maximum(ratio(length, jnp.abs(new.unit)), NOISY_DIRECTION)

    def offsets(tree: sign_tree.SignTree) -> list[Array]:
        return [tree.amplitude * bet for bet in sign_tree.bets(tree, depth)[:contexts]]

    return Plan(
        keep=keep,
        plain=descent * (1 - focus),
        focused=descent * ratio(focus, keep * new.displacement),
        inertia=inertia * ratio(uptake, keep),
        decay=None if decays is None else base_rate * decays,
        old_offsets=offsets(old.tree),
        new_offsets=offsets(new.tree),
    )


def _share_in_use(old: Statistics, seen: Measurements) -> Array:
    """The share of an array's weights that have a gradient, now or from time to time.

    A rate is a mean over the whole array, so if few weights are in use, they take all of it. Adam
    stretches the direction of a weight that is read only now and then, so its square counts those.
    """
    of_late = ratio(old.square, NOISY_SQUARE * old.unit**2)
    return jnp.clip(of_late, seen.density, 1)


def _uptake(own: rates.Rates, constants: rates.Constants) -> Array:
    """The share of the displacement that the running mean takes in at a step."""
    return jnp.divide(constants.window, own.age + constants.window)
