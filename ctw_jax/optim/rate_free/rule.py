"""The rule of `rate_free`, on the few numbers that it keeps for each parameter array.

`learn` updates those statistics from a survey of the arrays, and `plan` turns them into the
coefficients of each array's step. Every array here has the parameter arrays along its last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim import devices
from ctw_jax.optim.rate_free import gradient_scale, rates, sign_tree
from ctw_jax.optim.rate_free.rates import ratio
from ctw_jax.optim.rate_free.state import Direction, Statistics
from ctw_jax.optim.rate_free.survey import Survey

# Weights were set from outside if their travel has grown by this factor and this many steps.
JUMP_FACTOR, JUMP_STEPS = 2.5, 10.0
# In noise, Adam's steps are about a quarter of its learning rate. Weight decay takes them to be at
# least that, or it would grow without bound where the direction dies out.
LEAST_DIRECTION = 0.25


class Settings(NamedTuple):
    """The arguments of `rate_free` at one step.

    Attributes:
      pace: the value of the user's schedule.
      decays: each array's weight decay, or None if there is never any.
      depth: the depth of the sign tree.
      constants: the constants of the rule.
    """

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
      restart: whether the running mean must start anew from the present weights.
    """

    statistics: Statistics
    factor: Array
    gradient: Array
    restart: Array


class Plan(NamedTuple):
    """The coefficients of each array's step.

    Attributes:
      keep: the share of the travel that is left after the running mean has moved.
      plain: multiplies the direction.
      focused: multiplies the direction times the magnitude of the travel that is left.
      carry: multiplies the travel that is left.
      decay: multiplies the weights. It is None if there is no weight decay.
      old_stakes: the offset in each context in the last step.
      new_stakes: the same for this step.
    """

    keep: Array
    plain: Array
    focused: Array
    carry: Array
    decay: Array | None
    old_stakes: list[Array]
    new_stakes: list[Array]


def learn(old: Statistics, survey: Survey, step: Array, settings: Settings) -> Lesson:
    """Learns from the gradient that follows `step` earlier steps."""
    constants, was, now = settings.constants, old.whereabouts, survey.whereabouts
    scale, gradient = gradient_scale.update(old.gradient, survey.gradient, old.rates.age)
    factor = gradient / jnp.where(survey.gradient > 0, survey.gradient, 1)

    # Weights that were set from outside say nothing about the rate, and nor do weights that were
    # not moved at all, as when a later transformation freezes them.
    stride = settings.pace * old.rates.rate + old.tree.stake + survey.precision * now.size
    jumped = now.travel > JUMP_FACTOR * was.travel + JUMP_STEPS * stride
    stale = rates.is_stale(old.rates, now.travel, stride, constants)
    # Once the gradient has shrunk a hundredfold, the travel is out of date too. The steps by then
    # are far below the rate, and forgetting the travel brings the rate down to them.
    restart = (step == 0) | jumped | stale | gradient_scale.has_fallen(old.gradient, scale)
    moved = (now.checksum != was.checksum) | (now.size != was.size)
    pushed = ~restart & (gradient > 0)
    learns = pushed & moved

    coins = sign_tree.collect(survey.sampled_histories, factor[:, None] * survey.sampled_grads)
    coins = devices.mean(coins, replicated=step)
    payoff = factor * survey.payoff
    weights = ratio(scale.scale, scale.scale.max()) * survey.coordinates
    seen = rates.Evidence(
        payoff=payoff,
        model_payoff=jnp.sum(jnp.where(learns, weights * payoff, 0), keepdims=True),
        travel=now.travel,
        size=now.size,
        coordinates=survey.coordinates,
        stubborn=coins.stubborn > coins.total / 2,
    )
    before = _select(step == 0, rates.start(old.rates, seen, constants), old.rates)
    after = _select(learns, rates.update(before, seen, settings.pace, constants), before)
    after = after._replace(trend=jnp.where(restart, 0, after.trend))
    stuck = pushed & (~moved | seen.stubborn)
    spacing = survey.working_precision * now.size
    surge = pushed & gradient_scale.is_surge(old.gradient, survey.gradient)
    after = after._replace(
        rate=rates.above_rounding(after.rate, before.rate, spacing, stuck, surge)
    )

    credit, limit = constants.credit * before.rate, constants.most_winnings * after.rate
    tree = sign_tree.update(old.tree, coins, settings.depth, credit, limit)
    tree = _select(learns, tree, old.tree)
    wealth = constants.credit * after.rate + tree.winnings
    tree = tree._replace(stake=settings.pace * tree.loudness * wealth)

    now = now._replace(travel=jnp.where(step == 0, 0, now.travel))
    return Lesson(Statistics(after, scale, old.direction, now, tree), factor, gradient, restart)


def learn_direction(lesson: Lesson, square: Array, along: Array) -> Statistics:
    """The next statistics, from the means of direction**2 and of gradient * direction."""
    old, memory = lesson.statistics.direction, rates.direction_memory(lesson.statistics.rates)
    direction = Direction(
        square=_select(lesson.gradient > 0, old.square.add(square, memory), old.square),
        unit=jnp.where(old.unit != 0, old.unit, ratio(along, lesson.gradient)),
    )
    return lesson.statistics._replace(direction=direction)


def plan(
    old: Statistics, new: Statistics, restart: Array, settings: Settings, contexts: int
) -> Plan:
    """The step from `old` to `new`. The tree's bets differ in at most `contexts` contexts."""
    constants, travel = settings.constants, new.whereabouts.travel
    rate, unit = settings.pace * new.rates.rate, new.direction.unit
    length = jnp.sqrt(new.direction.square.mean)
    gain = -jnp.sign(unit) * ratio(rate, length)
    # This is the learning rate at which the base alone would take such steps.
    base_rate = rate / jnp.maximum(ratio(length, jnp.abs(unit)), LEAST_DIRECTION)
    uptake = rates.uptake(new.rates, constants)
    keep = jnp.where(restart, 0, 1 - uptake)
    focus = jnp.where(keep * travel > 0, constants.focus, 0)

    def stakes(tree: sign_tree.Tree) -> list[Array]:
        return [tree.stake * bet for bet in sign_tree.bets(tree, settings.depth)[:contexts]]

    return Plan(
        keep=keep,
        plain=gain * (1 - focus),
        focused=gain * ratio(focus, keep * travel),
        carry=settings.pace * constants.carry * ratio(uptake, keep),
        decay=None if settings.decays is None else base_rate * settings.decays,
        old_stakes=stakes(old.tree),
        new_stakes=stakes(new.tree),
    )


def _select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` for the arrays where `condition` holds, and `old` for the others."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), new, old
    )
