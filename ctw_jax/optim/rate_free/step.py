"""One step of `rate_free`, in the order in which it happens.

`prepare` measures the arrays, learns from that, and brings the gradients to about unit size. The
base transformation turns them into a direction. `finish` then plans each array's step along that
direction, and applies the plan to every coordinate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._numerics.flattening import as_like
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._numerics.sums import counted
from ctw_jax._xla import fusion, stacks
from ctw_jax.optim import devices
from ctw_jax.optim.arguments import finite, widened
from ctw_jax.optim.rate_free import measurements, paths, rule, sign_tree
from ctw_jax.optim.rate_free.plan import Plan, plan
from ctw_jax.optim.rate_free.rounding import round_at_random
from ctw_jax.optim.rate_free.state import RateFreeState, Statistics


class Prepared(NamedTuple):
    """What is known before the base has given its direction.

    Attributes:
      scaled: the gradients in the units of their scales.
      old: the statistics of all arrays, stacked along a last axis.
      skipped: how many values were not finite.
    """

    scaled: PyTree
    old: Statistics
    lesson: rule.Lesson
    skipped: Array


@jax.jit
def prepare(
    params: PyTree, grads: PyTree, state: RateFreeState, settings: rule.Settings
) -> Prepared:
    """Learns from the gradients, and scales them."""
    old, seen = _stacked(state), measurements.of_arrays(params, grads, state)
    with jax.numpy_rank_promotion("allow"):  # The tree has several rows for each array.
        lesson = rule.learn(old, seen, settings)
    leaves, structure = jax.tree.flatten(grads)
    columns = fusion.column_numbers(len(leaves), state.count)
    scaled = map(functools.partial(_scaled, lesson.gradient.factor), columns, leaves)
    return Prepared(jax.tree.unflatten(structure, scaled), old, lesson, seen.skipped)


@functools.partial(jax.jit, static_argnames=("contexts", "kind"))
def finish(
    params: PyTree,
    grads: PyTree,
    prepared: Prepared,
    direction: PyTree,
    state: RateFreeState,
    settings: rule.Settings,
    contexts: int,
    kind: str,
) -> tuple[PyTree, RateFreeState]:
    """The updates and the next state, from a `state` that already has the base's next one.

    The sign tree's bets differ in at most `contexts` contexts. `kind` is the base's.
    """
    scaled, old, lesson, skipped = prepared
    direction = jax.tree.map(lambda d, grad: d.astype(grad.dtype), direction, grads)
    if kind == "adam":
        square = measurements.of_adams_direction(scaled, state.base, state)
    else:
        square = measurements.of_direction(direction, state)
    # For a gradient of 1, the package's own bases are known to take a step of 1.
    along = measurements.along(scaled, direction, state) if kind == "any" else lesson.gradient.size
    new = rule.learn_direction(lesson, square, along)
    coefficients = plan(old, new, lesson, settings, contexts)
    arrays = params, grads, direction, state.mean, state.history
    updates, mean, history = stacks.apply(_move, coefficients, state.count, *arrays)
    return updates, state._replace(
        count=counted(state.count, jnp.array(1)),
        skipped=counted(state.skipped, skipped),
        mean=mean,
        history=history,
        statistics=_unstacked(new, state),
    )


def _stacked(state: RateFreeState) -> Statistics:
    """The statistics of all arrays, along a last axis."""
    each = paths.listed(state.mean, state.statistics)
    stacked = jax.tree.map(lambda *own: jnp.stack(own, -1), *each)
    return jax.tree.map(
        lambda x: devices.all_rows(x, sign_tree.CONTEXTS, state.count) if x.ndim > 1 else x, stacked
    )


def _unstacked(stacked: Statistics, state: RateFreeState) -> PyTree:
    """Undoes `_stacked`."""
    first, *_ = paths.listed(state.mean, state.statistics)
    stacked = jax.tree.map(
        lambda x, like: devices.own_rows(x, like, state.count) if like.ndim else x, stacked, first
    )
    return paths.nested(state.mean, fusion.columns(stacked, state.count))


@jax.jit
def _scaled(factors: Array, column: Array, grad: Array) -> Array:
    return fusion.column(factors, column).astype(grad.dtype) * finite(grad)


def _move(plan: Plan, count: Array, *arrays: Array) -> list[Array]:
    """One array's update, its next running mean and its next history."""
    param, grad, direction, mean, history = arrays
    here, plan = finite(widened(param)), jax.tree.map(lambda x: x.astype(mean.dtype), plan)

    # The displacement also loses a rounding error at each step, or a small one would never end.
    kept, rounding = plan.keep * (here - mean), jnp.finfo(here.dtype).epsneg * jnp.abs(here)
    mean = here - (kept - lax.clamp(-rounding, kept, rounding))
    # The step reads the new mean and not the old, so that both can be updated in place.
    # Nor does it read `here`, which XLA would store as a whole array in order to share it.
    displacement = finite(widened(param) - mean)
    new_history = sign_tree.extend(history, finite(grad), sign_tree.run_increment(count))
    step = direction * (plan.plain + plan.focused * jnp.abs(displacement))
    step += jnp.where(sign_tree.is_idle(new_history), 0, plan.inertia * displacement)
    step += sign_tree.offsets(new_history, plan.new_offsets)
    step -= sign_tree.offsets(history, plan.old_offsets)
    if plan.decay is not None:
        step -= finite(plan.decay * widened(param))
    if jnp.finfo(param.dtype).bits < 32:
        step = round_at_random(step, here, param.dtype, count)
    return [as_like(step, param), mean, new_history]
