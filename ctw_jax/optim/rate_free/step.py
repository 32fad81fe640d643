"""One step of `rate_free`, in the order in which it happens.

`prepare` surveys the arrays, learns from the survey, and brings the gradients to about unit size.
The base transformation turns them into a direction. `finish` then plans each array's step along
that direction, and applies the plan to every coordinate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._numerics.flattening import as_like
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._numerics.sums import counted
from ctw_jax._xla import fusion
from ctw_jax.optim.arguments import widened
from ctw_jax.optim.rate_free import rule, sign_tree, survey
from ctw_jax.optim.rate_free.blocks import Block, Blocks
from ctw_jax.optim.rate_free.rounding import round_at_random
from ctw_jax.optim.rate_free.state import RateFreeState, read_table, write_table


class Prepared(NamedTuple):
    """What `prepare` hands on.

    Attributes:
      raw_grads: the gradients as real arrays in the type of the running mean.
      grads: the same, made finite and brought to about unit size.
      lesson: what was learned from them.
      skipped: how many of their values were not finite.
      columns: each array's place in the tables of statistics.
    """

    raw_grads: PyTree
    grads: PyTree
    lesson: rule.Lesson
    skipped: Array
    columns: list[Array]


@jax.jit
def prepare(
    params: PyTree, grads: PyTree, state: RateFreeState, settings: rule.Settings
) -> Prepared:
    """Learns from the gradients, and scales them for the base transformation."""
    grads = jax.tree.map(lambda grad, mean: widened(grad).astype(mean.dtype), grads, state.mean)
    found = survey.of_arrays(Blocks.of(params), params, grads, state)
    lesson = rule.learn(read_table(state), found, state.count, settings)
    leaves, structure = jax.tree.flatten(grads)
    columns = fusion.column_numbers(len(leaves), state.count)
    scaled = map(functools.partial(_scaled, lesson.factor), columns, leaves)
    return Prepared(grads, jax.tree.unflatten(structure, scaled), lesson, found.skipped, columns)


@functools.partial(jax.jit, static_argnames=("contexts", "unit"))
def finish(
    params: PyTree,
    direction: PyTree,
    prepared: Prepared,
    state: RateFreeState,
    settings: rule.Settings,
    contexts: int,
    unit: float | None,
) -> tuple[PyTree, RateFreeState]:
    """The updates and the next state.

    The sign tree's bets differ in at most `contexts` contexts. `unit` is the base's step for a
    gradient of 1, or None if that has to be measured.
    """
    (raw, grads, lesson, skipped, columns), blocks = prepared, Blocks.of(params)
    direction = jax.tree.map(lambda d, grad: d.astype(grad.dtype), direction, grads)
    square = survey.mean_products(blocks, direction, direction, state)
    along = (
        unit * lesson.gradient if unit else survey.mean_products(blocks, grads, direction, state)
    )
    statistics = rule.learn_direction(lesson, square, along)
    plan = rule.plan(read_table(state), statistics, lesson.restart, settings, contexts)

    # The plan travels as one table, from which each block picks the coefficients of its arrays.
    rows, layout = jax.tree.flatten(plan)
    increment = sign_tree.run_increment(state.count)
    move = functools.partial(_move, layout, jnp.stack(rows), state.count, increment)
    firsts = [columns[members[0]] for members in blocks.members]
    joined = map(blocks.join, (params, raw, direction, state.mean, state.history))
    moved = zip(*map(move, blocks.kinds, firsts, *joined), strict=True)
    structure = jax.tree.structure(params)
    updates, mean, history = (
        jax.tree.unflatten(structure, blocks.split(x, columns)) for x in moved
    )
    return updates, write_table(state, statistics)._replace(
        count=counted(state.count, jnp.array(1)),
        skipped=counted(state.skipped, skipped),
        mean=mean,
        history=history,
    )


@jax.jit
def _scaled(factors: Array, column: Array, grad: Array) -> Array:
    return fusion.column(factors, column).astype(grad.dtype) * survey.finite(grad)


@functools.partial(jax.jit, static_argnames=("layout", "block"))
def _move(
    layout: PyTree,
    plans: Array,
    count: Array,
    run_increment: Array,
    block: Block,
    column: Array,
    param: Array,
    grad: Array,
    direction: Array,
    mean: Array,
    history: Array,
) -> tuple[Array, Array, Array]:
    """One block's update, its next running mean and its next history."""
    here = widened(param)
    plan: rule.Plan = layout.unflatten(block.spread(plans, column).astype(here.dtype))

    # The travel also loses a rounding error at each step, or a small one would never end.
    kept, rounding = plan.keep * (here - mean), jnp.finfo(here.dtype).epsneg * jnp.abs(here)
    mean = here - (kept - lax.clamp(-rounding, kept, rounding))
    # The step reads the new mean and not the old, so that both can be updated in place.
    travel, new_history = here - mean, sign_tree.extend(history, survey.finite(grad), run_increment)
    step = direction * (plan.plain + plan.focused * jnp.abs(travel))
    step += jnp.where(sign_tree.is_idle(new_history), 0, plan.carry * travel)
    step += sign_tree.offsets(new_history, plan.new_stakes)
    step -= sign_tree.offsets(history, plan.old_stakes)
    if plan.decay is not None:
        step -= plan.decay * here
    if jnp.finfo(param.dtype).bits < 32:
        step = round_at_random(step, here, param.dtype, count)
    return as_like(step, param), mean, new_history
