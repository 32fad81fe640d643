"""What a model can do with a whole table, and not with a stream: pass again, and calibrate."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.counts import Count
from ctw_jax.models.running import chunks
from ctw_jax.models.state import ModelState
from ctw_jax.models.storage import slots

_STEPS = 30  # The floor at zero makes the total nonlinear in the level, so it takes several steps.
# These tables would know each row's own target in a second pass.
_OWN_ROWS = "terms.labels.table", "terms.pairs.table", "terms.words.table"


def after_pass(state: ModelState, pieces: Iterable[np.ndarray]) -> ModelState:
    """Returns the state after rows that it may have learned before, and whose order means nothing.

    A rare label's effect is mostly its own rows' targets. If those rows came again, the trees would
    learn to trust it far too much. So the labels and the words start anew in each pass, and only
    their priors stay.
    """
    arrays = state.loose_arrays()
    emptied = {path: jnp.zeros_like(arrays[path]) for path in _OWN_ROWS if path in arrays}
    state = state.with_arrays(arrays | emptied)
    prompt = Batch.none(state.layout, state.packed.dtype)
    unordered = prompt._replace(late=np.True_, ceiling=0 * prompt.ceiling)
    for rows in pieces:
        state, _ = chunks.learn(state, rows, unordered)
    return state


def recounted(state: ModelState, share: float) -> ModelState:
    """Counts only this `share` of the rows that were learned, as the others were repeats."""
    return _scaled(state, ("clock.count", "clock.rows"), share)


def widened(state: ModelState, factor: float) -> ModelState:
    """Multiplies a regressor's typical error, and so each quantile's distance from the mean."""
    return _scaled(state, ("gauge.fence.errors.size",), factor)


def levelled(state: ModelState, pieces: Iterable[np.ndarray]) -> ModelState:
    """Moves a regressor's level, so that its predictions add up to the targets, but for slips.

    An online level follows the last rows. On a skewed target, it is then far from the mean of all.
    """
    found = []
    for rows in pieces:
        _, (fits, targets) = chunks.serve(state, rows)
        found.append((fits, targets, state.layout.row(rows).weight))
    fits, targets, weights = map(np.concatenate, zip(*found, strict=True))

    if isinstance(state.layout.target, Count):
        base, usual = (float(state.added[f"gauge.{name}"]) for name in ("base", "usual"))
        total = weights @ (base * np.exp(targets) - usual)
        base = total / (weights @ np.exp(fits)) if total > 0 else base
        return state.replace(added=state.added | {"gauge.base": jnp.asarray(base, fits.dtype)})
    floor, shift = float(_floor(state)), 0.0
    for _ in range(_STEPS):
        shift += np.average(targets - np.maximum(fits + shift, floor), weights=weights)
    return state.replace(packed=_shifted(state, shift))


def tilted(state: ModelState, shifts: np.ndarray) -> ModelState:
    """Adds a number to the logit of each of a classifier's classes."""
    if len(shifts) == 2:  # Two classes have one output, the difference of their logits.
        shifts = np.diff(shifts)
    return state.replace(packed=_line_raised(state, shifts))


def _scaled(state: ModelState, paths: tuple[str, ...], factor: float) -> ModelState:
    packed, added = _small_arrays_scaled(state, paths, factor)
    return state.replace(packed=packed, added=state.added | added)


@functools.partial(jax.jit, static_argnames="paths")
def _small_arrays_scaled(
    state: ModelState, paths: tuple[str, ...], factor: Array
) -> tuple[Array, dict[str, Array]]:
    """Returns the vector, and those of the scaled arrays that lie outside it, but no table."""
    parts = state.parts()
    scaled = {path: factor * slots.by_path(parts)[path] for path in paths}
    packed = state.with_parts(slots.with_arrays(parts, scaled)).packed
    return packed, {path: scaled[path] for path in paths if path in state.added}


@jax.jit
def _floor(state: ModelState) -> Array:
    return state.parts().gauge.floored(-np.inf)


@jax.jit
def _shifted(state: ModelState, shift: Array) -> Array:
    parts = state.parts()
    origin = parts.gauge.origin.moved(parts.gauge.origin.reading, -shift)
    return state.with_parts(parts.replace(gauge=parts.gauge.replace(origin=origin))).packed


@jax.jit
def _line_raised(state: ModelState, shifts: Array) -> Array:
    parts = state.parts()
    line = parts.terms["line"]
    line = line.replace(weights=line.weights.at[:, -1].add(shifts))
    return state.with_parts(parts.replace(terms=parts.terms | {"line": line})).packed
