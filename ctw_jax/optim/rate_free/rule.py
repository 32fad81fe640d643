"""The rule of `rate_free`, on the few numbers that it keeps for each parameter array.

`learn` updates those statistics from the arrays' measurements, and `plan` turns them into the
coefficients of each array's step. Every array here has the parameter arrays along its last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.pytrees import select
from ctw_jax.optim.rate_free import rates, sign_tree
from ctw_jax.optim.rate_free.gradient_scale import QUIET, WILD
from ctw_jax.optim.rate_free.measurements import Measurements
from ctw_jax.optim.rate_free.state import Statistics

LEAST_DIRECTION = 0.02  # A shorter direction than this is dying out, and is stretched no further.
NOISY_DIRECTION = 0.25  # In noise, Adam's steps are about this share of its learning rate.


class Settings(NamedTuple):
    """The arguments of `rate_free` at one step. `decays` is None if there is never any decay."""

    pace: Array
    decays: Array | None
    depth: Array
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
      keep: the share of the travel that is left after the running mean has moved.
      plain: multiplies the direction.
      focused: multiplies the direction times the magnitude of the travel that is left.
      inertia: multiplies the travel that is left.
      decay: multiplies the weights. It is None if there is no weight decay.
      old_stakes: the offset in each context in the last step.
      new_stakes: the same for this step.
    """

    keep: Array
    plain: Array
    focused: Array
    inertia: Array
    decay: Array | None
    old_stakes: list[Array]
    new_stakes: list[Array]


def learn(old: Statistics, seen: Measurements, step: Array, settings: Settings) -> Lesson:
    """Learns from the gradient that follows `step` earlier steps."""
    pace, _, depth, constants = settings
    pushed = seen.gradient > 0
    fading = 1 / (jnp.minimum(step.astype(pace.dtype), rates.OLDEST) + rates.DELAY)
    scale = select(pushed, old.gradient.add(seen.gradient, fading, old.rates.span), old.gradient)
    gradient = jnp.minimum(ratio(seen.gradient, scale.scale), WILD / 2)  # The scale has doubled.
    factor = ratio(gradient, seen.gradient)

    # Weights that were set from outside say nothing about the rate, and nor do weights that were
    # not moved at all, as when a later transformation freezes them.
    stride = pace * old.rates.rate + old.tree.stake + seen.precision * seen.size
    restart = (step == 0) | (seen.travel > 2 * old.travel + WILD * stride)
    moved = seen.checksum != old.checksum
    learns = pushed & moved & ~restart

    first = rates.first_rates(seen.size, seen.coordinates, constants)
    before = old.rates._replace(rate=jnp.where(step == 0, first, old.rates.rate))
    room = ratio(seen.size, before.rate)
    audibility = scale.audibility(room, floor=QUIET * scale.scale.max())
    coins = sign_tree.Coins(*(factor * total for total in seen.coins))
    evidence = rates.Evidence(
        payoff=factor * seen.payoff,
        worth=jnp.where(learns, ratio(scale.scale, scale.scale.max()) * seen.coordinates, 0),
        loudness=ratio(scale.recent, scale.scale),
        travel=seen.travel,
        heard=ratio(audibility, scale.audibility(room, floor=0)),
        steady=(coins.steady > coins.total / 2) & (audibility == 1),
    )
    after = select(learns, rates.update(before, evidence, pace, constants), before)
    # A rate whose steps are lost in rounding could never win, so it is lifted to where they count.
    stuck = pushed & (~moved | (seen.gradient > WILD * old.gradient.scale))
    lifted = jnp.minimum(2 * before.rate, seen.working_precision * seen.size)
    after = after._replace(rate=jnp.maximum(after.rate, jnp.where(stuck, lifted, 0)))

    credit, limit = before.rate * constants.credit, after.rate * constants.most_winnings
    tree = select(learns, sign_tree.update(old.tree, coins, depth, credit, limit), old.tree)
    wealth = constants.credit * after.rate + tree.winnings
    tree = tree._replace(stake=pace * audibility * tree.loudness * wealth)

    travel = jnp.where(step == 0, 0, seen.travel)
    checksum = jnp.where(pushed, seen.checksum, old.checksum)
    new = Statistics(after, scale, old.square, old.unit, checksum, travel, tree)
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
    pace, decays, depth, constants = settings
    rate = pace * new.rates.rate
    length = jnp.maximum(root(new.square), LEAST_DIRECTION * jnp.abs(new.unit))
    # The age counts only the steps that had a gradient, so the running mean waits for those too.
    uptake = constants.window / (new.rates.age + constants.window)
    uptake = jnp.where(lesson.gradient > 0, uptake, 0)
    keep = jnp.where(lesson.restart, 0, 1 - uptake)
    focus = jnp.where(keep * new.travel > 0, constants.focus, 0)
    descent = -jnp.sign(new.unit) * lesson.audibility * ratio(rate, length)
    # The inertia fades faster than the steps, or it would keep weights swinging that have settled.
    inertia = pace * lesson.audibility**2 * constants.inertia
    # This is the learning rate at which the base alone would take such steps.
    base_rate = rate / jnp.maximum(ratio(length, jnp.abs(new.unit)), NOISY_DIRECTION)

    def stakes(tree: sign_tree.SignTree) -> list[Array]:
        return [tree.stake * bet for bet in sign_tree.bets(tree, depth)[:contexts]]

    return Plan(
        keep=keep,
        plain=descent * (1 - focus),
        focused=descent * ratio(focus, keep * new.travel),
        inertia=inertia * ratio(uptake, keep),
        decay=None if decays is None else base_rate * decays,
        old_stakes=stakes(old.tree),
        new_stakes=stakes(new.tree),
    )
