"""One step of `rate_free`, in the order in which it happens.

`prepare` measures the arrays, learns from that, and brings the gradients to about unit size. The
base transformation turns them into a direction. `finish` then plans each array's step along that
direction, and applies the plan to every coordinate.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._numerics.flattening import as_like
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._numerics.sums import counted
from ctw_jax._xla import fusion, stacks
from ctw_jax.optim.arguments import finite, widened
from ctw_jax.optim.rate_free import measurements, rule, sign_tree
from ctw_jax.optim.rate_free.rounding import round_at_random
from ctw_jax.optim.rate_free.state import RateFreeState, read_table, write_table


@jax.jit
def prepare(
    params: PyTree, grads: PyTree, state: RateFreeState, settings: rule.Settings
) -> tuple[PyTree, rule.Lesson, Array]:
    """Returns the scaled gradients, what they teach, and how many values were not finite."""
    seen = measurements.of_arrays(params, grads, state)
    with jax.numpy_rank_promotion("allow"):  # The tree has several rows for each array.
        lesson = rule.learn(read_table(state), seen, state.count, settings)
    leaves, structure = jax.tree.flatten(grads)
    columns = fusion.column_numbers(len(leaves), state.count)
    scaled = map(functools.partial(_scaled, lesson.factor), columns, leaves)
    return jax.tree.unflatten(structure, scaled), lesson, seen.skipped


@functools.partial(jax.jit, static_argnames=("contexts", "unit"))
def finish(
    params: PyTree,
    grads: PyTree,
    prepared: tuple[PyTree, rule.Lesson, Array],
    direction: PyTree,
    state: RateFreeState,
    settings: rule.Settings,
    contexts: int,
    unit: float | None,
) -> tuple[PyTree, RateFreeState]:
    """The updates and the next state.

    The sign tree's bets differ in at most `contexts` contexts. `unit` is the base's step for a
    gradient of 1, or None if that has to be measured.
    """
    scaled, lesson, skipped = prepared
    direction = jax.tree.map(lambda d, grad: d.astype(grad.dtype), direction, grads)
    along = unit * lesson.gradient if unit else measurements.along(scaled, direction, state)
    statistics = rule.learn_direction(lesson, measurements.of_direction(direction, state), along)
    plan = rule.plan(read_table(state), statistics, lesson, settings, contexts)
    arrays = params, grads, direction, state.mean, state.history
    updates, mean, history = stacks.apply(_move, plan, state.count, *arrays)
    return updates, write_table(state, statistics)._replace(
        count=counted(state.count, jnp.array(1)),
        skipped=counted(state.skipped, skipped),
        mean=mean,
        history=history,
    )


@jax.jit
def _scaled(factors: Array, column: Array, grad: Array) -> Array:
    return fusion.column(factors, column).astype(grad.dtype) * finite(grad)


def _move(plan: rule.Plan, count: Array, *arrays: Array) -> list[Array]:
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
