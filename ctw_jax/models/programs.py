"""The compiled programs behind a model's methods. Their rows are readings, already checked."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.sums import counted
from ctw_jax._xla.kernel_hint import as_one_kernel
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax._xla.rows import scatter_rows, write_rows
from ctw_jax._xla.transforms import in_turns
from ctw_jax.models import rule
from ctw_jax.models.rule import Parts
from ctw_jax.models.state import Layout, ModelState
from ctw_jax.models.targets import Target
from ctw_jax.models.trees import Patches, patched


@functools.partial(jax.jit, static_argnames=["layout", "dtype"])
def init(layout: Layout, seed: Array, dtype: np.dtype) -> ModelState:
    return on_current_mesh(ModelState.of(layout.start(seed, dtype), jnp.zeros(2, np.int32), layout))


@jax.jit
def predict(state: ModelState, x: Array) -> Array:
    def kernel(state: ModelState, x: Array) -> Array:
        parts = state.parts()

        def one(row: Array) -> Array:
            return rule.guess(state.layout.target, parts, row).prediction

        return one(x) if x.ndim == 2 else lax.map(one, x)

    return as_one_kernel(kernel, state, x)


@jax.jit
def run(state: ModelState, rows: Array) -> tuple[Array, ModelState]:
    def step(carry: tuple[Parts, Array], row: Array) -> tuple[tuple[Parts, Array], Array]:
        prediction, parts, counters, patches = _play(state.layout.target, *carry, row)
        tables = patched(carry[0].tables, patches, write_rows)
        return (parts.with_tables(*tables), counters), prediction

    def kernel(state: ModelState, rows: Array) -> tuple[Array, ModelState]:
        end, predictions = lax.scan(step, (state.parts(), state.counters), rows)
        return predictions, ModelState.of(*end, state.layout)

    return in_turns(functools.partial(as_one_kernel, kernel))(on_current_mesh(state), rows)


def _update(state: ModelState, row: Array) -> ModelState:
    def kernel(state: ModelState, row: Array) -> tuple[ModelState, Patches]:
        _, parts, counters, patches = _play(state.layout.target, state.parts(), state.counters, row)
        return ModelState.of(parts, counters, state.layout), patches

    # The tables are written outside the kernel, as XLA copies all that a kernel returns.
    new, patches = as_one_kernel(kernel, state, row)
    splits, nodes = patched((state.splits, state.nodes), patches, scatter_rows)
    return new.replace(splits=splits, nodes=nodes)


update, update_in_place = jax.jit(_update), jax.jit(_update, donate_argnums=0)


def _play(
    target: Target, parts: Parts, counters: Array, row: Array
) -> tuple[Array, Parts, Array, Patches]:
    """Predicts a row and then learns from it, or counts it if its target is of no use."""
    x, y = row[:, :-1], row[:, -1]
    guessed, usable, unknown = rule.guess(target, parts, x), target.accepts(y[0]), jnp.isnan(y[0])
    parts, patches = rule.learn(target, parts, guessed, x, jnp.where(usable, y, 0), usable)
    counters = counted(counters, jnp.stack([unknown, ~usable & ~unknown]))
    return guessed.prediction, parts, counters, patches
