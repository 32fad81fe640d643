"""The compiled programs behind a model's methods. Their rows are flat, and already checked.

A program over many rows takes a `count`. With one, it goes through only so many of its rows, so one
program serves any number. With None it is a plain scan, which any transformation can go through.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import select
from ctw_jax._numerics.sums import counted
from ctw_jax._xla import loops
from ctw_jax._xla.kernel_hint import as_one_kernel
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax._xla.rows import patched, scatter_rows, write_rows
from ctw_jax._xla.transforms import in_turns
from ctw_jax.models import codes
from ctw_jax.models.layout import Layout, Row
from ctw_jax.models.rule import row as rule
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.row import Parts
from ctw_jax.models.rule.term import Patches
from ctw_jax.models.running import batches
from ctw_jax.models.running.batches import Tally
from ctw_jax.models.state import ModelState
from ctw_jax.models.storage import slots

Answer = tuple[Array, Array | None]  # This is a prediction, and the quantiles if there are any.
Served = tuple[Array, Array]  # This is the fit of the first output, and `Errors.target`.


@functools.partial(jax.jit, static_argnames=["layout", "dtype"])
def init(layout: Layout, seed: Array, dtype: np.dtype) -> ModelState:
    names, counters = jnp.zeros(layout.features, dtype), jnp.zeros(3, np.int32)
    return on_current_mesh(ModelState.of(rule.start(layout, seed, dtype), names, counters, layout))


@jax.jit
def predict(state: ModelState, rows: Array, count: Array | None = None) -> Answer:
    """Answers one row, or each of several."""
    layout = state.layout

    def answer(parts: Parts, flat: Array) -> Answer:
        return rule.answer(layout, parts, rule.guess(layout, parts, layout.row(flat)))

    if rows.ndim == 1:
        return _sorted(layout, as_one_kernel(lambda own: answer(own.parts(), rows), state))
    parts = state.parts()
    _, answers = loops.scan(lambda _, flat: (None, answer(parts, flat)), None, rows, count)
    return _sorted(layout, answers)


@jax.jit
def run(
    batch: Batch, state: ModelState, rows: Array, count: Array | None = None
) -> tuple[ModelState, Answer]:
    """Answers each row, and then learns from it."""
    layout = state.layout

    def play(
        batch: Batch, state: ModelState, rows: Array, count: Array | None
    ) -> tuple[ModelState, Answer]:
        def step(carry: tuple[Parts, Array], flat: Array) -> tuple[tuple[Parts, Array], Answer]:
            parts, counters, patches, answer = _play(layout, *carry, layout.row(flat), batch)
            tables = _patched(slots.by_path(parts), patches, write_rows)
            return (slots.with_arrays(parts, tables), counters), answer

        (parts, counters), answers = loops.scan(step, (state.parts(), state.counters), rows, count)
        return state.with_parts(parts).replace(counters=counters), answers

    state, answers = in_turns(play)(*on_current_mesh((batch, state)), rows, count)
    return state, _sorted(layout, answers)


def _update(state: ModelState, flat: Array) -> ModelState:
    layout, prompt = state.layout, Batch.none(state.layout, flat.dtype)

    def kernel(state: ModelState, flat: Array) -> tuple[Array, dict[str, Array], Array, Patches]:
        played = _play(layout, state.parts(), state.counters, layout.row(flat), prompt)
        parts, counters, patches, _ = played
        new = state.with_parts(parts)
        small = {path: array for path, array in new.added.items() if path not in patches}
        return new.packed, small, counters, patches

    # The tables are written outside the kernel, as XLA copies all that a kernel returns.
    packed, small, counters, patches = as_one_kernel(kernel, state, flat)
    tables = _patched(state.loose_arrays(), patches, scatter_rows)
    return state.with_arrays(tables | small).replace(packed=packed, counters=counters)


update, update_in_place = jax.jit(_update), jax.jit(_update, donate_argnums=0)


@jax.jit
def serve(
    state: ModelState, total: Tally, rows: Array, count: Array | None = None
) -> tuple[Tally, Served]:
    """Adds the rows of a batch to its tally, and returns what each was served."""
    layout = state.layout

    def add_up(
        state: ModelState, total: Tally, rows: Array, count: Array | None
    ) -> tuple[Tally, Served]:
        parts = state.parts()

        def step(total: Tally, flat: Array) -> tuple[Tally, Served]:
            row, usable, _ = _screened(layout, layout.row(flat))
            guessed = rule.guess(layout, parts, row)
            _, errors = rule.judge(layout, parts, guessed)
            added = jax.tree.map(jnp.add, total, batches.tally(parts, guessed, errors))
            return select(usable, added, total), (guessed.fits.whole[0], errors.target)

        return loops.scan(step, total, rows, count)

    return in_turns(add_up)(state, total, rows, count)


@jax.jit
def open_batch(state: ModelState, total: Tally) -> tuple[Array, dict[str, Array], Batch]:
    """Returns the state's small arrays once a batch has paid the bets on recency, and its terms."""
    parts, batch = batches.opened(state.parts(), total)
    opened = state.with_parts(parts)
    # Returning a table would copy it.
    return opened.packed, {path: own for path, own in opened.added.items() if own.ndim < 2}, batch


def is_usable(layout: Layout, row: Row) -> Any:
    """Whether each row can be learned from. The rows may be in NumPy."""
    has_codes = (row.codes[..., -1] != codes.BAD).all(axis=-1)
    has_weight = (row.weight > 0) & (row.weight < np.inf)
    return layout.target.accepts(row.target[..., 0]) & has_codes & has_weight


def _screened(layout: Layout, row: Row) -> tuple[Row, Array, Array]:
    """Returns a row that is safe to compute with, whether it is usable, and if not, why not."""
    usable, is_absent = is_usable(layout, row), row.weight == 0
    is_unknown = is_usable(layout, row._replace(target=jnp.zeros_like(row.target)))
    is_unknown &= jnp.isnan(row.target[0])
    reasons = jnp.stack([is_unknown, ~(usable | is_unknown | is_absent)])
    safe = row._replace(target=jnp.where(usable, row.target, 0))
    return safe._replace(weight=jnp.where(usable, row.weight, 1)), usable, reasons


def _play(
    layout: Layout, parts: Parts, counters: Array, row: Row, batch: Batch
) -> tuple[Parts, Array, Patches, Answer]:
    """Answers a row and then learns from it, or counts it if it is of no use."""
    row, usable, reasons = _screened(layout, row)
    guessed = rule.guess(layout, parts, row, batch)
    learned, patches, errors = rule.learn(layout, parts, guessed, batch)

    def chosen(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(usable, new, old)

    new = jax.tree.map(chosen, learned, parts)
    for own in patches.values():
        own[:] = [patch._replace(places=jnp.where(usable, patch.places, 0)) for patch in own]
    counters = counted(counters, jnp.append(reasons, usable & errors.wild))
    return new, counters, patches, rule.answer(layout, parts, guessed)


def _patched(
    arrays: dict[str, Array], patches: Patches, write: Callable[..., Array]
) -> dict[str, Array]:
    return {path: patched(arrays[path], own, write) for path, own in patches.items()}


def _sorted(layout: Layout, answer: Answer) -> Answer:
    """Gives each level the quantile of its rank. That never raises their total pinball loss."""
    prediction, quantiles = answer
    if quantiles is None:
        return answer
    ranks = np.argsort(np.argsort(layout.quantiles))
    return prediction, jnp.sort(quantiles, axis=-1)[..., ranks]
