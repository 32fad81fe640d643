"""Turns what `rule` has learned into the coefficients of each array's step.

Every array here has the parameter arrays along its last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax.optim.rate_free import rates, sign_tree
from ctw_jax.optim.rate_free.rule import Lesson, Settings
from ctw_jax.optim.rate_free.state import Statistics

NOISY_DIRECTION = 0.25  # In noise, Adam's steps are about this share of its learning rate.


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


def plan(
    old: Statistics, new: Statistics, lesson: Lesson, settings: Settings, contexts: int
) -> Plan:
    """The step from `old` to `new`. The tree's bets differ in at most `contexts` contexts."""
    constants = settings.constants
    rate = settings.pace * new.slow.rate
    length = new.length
    descent = -jnp.sign(new.unit) * lesson.audibility * ratio(rate, length)

    memory = rates.stretch(new.slow.age, settings.widths)
    window = constants.window * memory
    # The age counts only the steps that had a gradient, so the running mean waits for those too.
    uptake = jnp.where(lesson.gradient.size > 0, window / (new.slow.age + window), 0)
    keep = jnp.where(lesson.restart, 0, 1 - uptake)
    focus = jnp.where(keep * new.displacement > 0, constants.focus, 0)
    # The inertia fades faster than the steps, or it would keep weights swinging that have settled.
    inertia = settings.pace * lesson.audibility**2 * (1 - (1 - constants.inertia) / memory)

    # This is the learning rate at which the base alone would take such steps.
    base_rate = rate / jnp.maximum(ratio(length, jnp.abs(new.unit)), NOISY_DIRECTION)
    # The inertia repeats the decay with the rest of a step, and a longer one must not add to that.
    decay = None if settings.decays is None else base_rate * settings.decays / memory

    def offsets(tree: sign_tree.SignTree) -> list[Array]:
        return [tree.amplitude * bet for bet in sign_tree.bets(tree, settings.depth)[:contexts]]

    return Plan(
        keep=keep,
        plain=descent * (1 - focus),
        focused=descent * ratio(focus, keep * new.displacement),
        inertia=inertia * ratio(uptake, keep),
        decay=decay,
        old_offsets=offsets(old.fast),
        new_offsets=offsets(new.fast),
    )
