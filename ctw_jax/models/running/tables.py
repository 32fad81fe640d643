"""What a model can do with a whole table, and not with a stream: pass again, and calibrate."""

from collections.abc import Iterable

import jax
import numpy as np

from ctw_jax.learners.units import FIRST
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.columns import BODY
from ctw_jax.models.running import chunks
from ctw_jax.models.state import ModelState


def after_pass(state: ModelState, pieces: Iterable[np.ndarray]) -> ModelState:
    """Returns the state after rows that it may have learned before, and whose order means nothing.

    A rare category's effect is mostly its own rows' targets. If those rows came again, the trees
    would learn to trust it far too much. So such terms start anew in each pass.
    """
    parts = state.parts().with_each_term(lambda term: term.for_another_pass())
    state = ModelState(state.layout, parts)
    unordered = Batch.alone(parts.room, parts.clock.rows.dtype, np.True_)._replace(is_paid=np.True_)
    for rows in pieces:
        state, _ = chunks.learn(state, rows, unordered)
    return state


def recounted(state: ModelState, rows: int) -> ModelState:
    """Counts only so many of the `rows` that were learned, as the others were repeats."""
    parts = state.parts()
    clock = parts.clock.recounted(min(rows / float(parts.clock.count), 1))
    return ModelState(state.layout, parts.replace(clock=clock))


def with_outliers(state: ModelState, count: int) -> ModelState:
    """Sets the number of rows that were left out."""
    parts = state.parts()
    counters = parts.counters.replace(outliers=np.int32(count))
    return ModelState(state.layout, parts.replace(counters=counters))


def linear_part(state: ModelState, rows: np.ndarray) -> np.ndarray:
    """Returns what the slopes of `blended` multiply, `[rows, numbers]`."""
    used, columns = slice(state.layout.numbers), jax.device_get(state.parts().columns)
    values = (state.layout.room.row(rows).numbers - columns.origin.reading).sum(axis=1)
    deviations = np.where(
        np.isfinite(values) & (columns.origin.seen >= FIRST), values - columns.mean, 0
    )
    edge = np.inf if state.layout.target.is_linear else BODY * np.asarray(columns.units.known)
    return np.clip(deviations, -edge, edge)[:, used]


def blended(state: ModelState, share: float, slopes: np.ndarray) -> ModelState:
    """Keeps this `share` of the terms' sum, and adds `slopes` `[classes or 1, numbers]` to it."""
    room, slopes = state.layout.room, _by_output(slopes)
    padding = np.subtract((room.target.learned_outputs, room.numbers), slopes.shape)
    slopes = np.pad(slopes, [(0, width) for width in padding])
    shares = np.where(np.arange(len(slopes)) < room.target.outputs, share, 1)
    parts = jax.device_get(state.parts()).with_each_term(lambda term: term.blended(shares, slopes))
    return ModelState(state.layout, parts)


def floored(
    state: ModelState, mean: np.ndarray, ends: np.ndarray, losses: np.ndarray, rows: int
) -> ModelState:
    """Starts the floor after so many `rows`, on which the model and their `mean` had `losses`."""
    parts = state.parts()
    floor = parts.floor.after(parts.room.target, mean, ends, losses, rows)
    return ModelState(state.layout, parts.replace(floor=floor))


def widened(state: ModelState, factor: float) -> ModelState:
    """Multiplies a regressor's typical error, and so each quantile's distance from the mean."""
    parts = state.parts()
    gauge = parts.gauge.replace(fence=parts.gauge.fence.widened(factor))
    return ModelState(state.layout, parts.replace(gauge=gauge))


def levelled(
    state: ModelState, pieces: Iterable[np.ndarray], y: np.ndarray, weights: np.ndarray
) -> ModelState:
    """Moves a regressor's level, so that its predictions add up to the targets.

    An online level follows the last rows. On a skewed target, it is then far from the mean of all.
    """
    parts = state.parts()
    fits = np.concatenate([chunks.serve(state, rows)[1] for rows in pieces])
    return ModelState(state.layout, parts.replace(gauge=parts.gauge.levelled(fits, y, weights)))


def tilted(state: ModelState, shifts: np.ndarray) -> ModelState:
    """Adds a number to the logit of each of a classifier's classes."""
    shifts = _by_output(shifts)
    return ModelState(state.layout, state.parts().with_each_term(lambda term: term.raised(shifts)))


def _by_output(values: np.ndarray) -> np.ndarray:
    """Two classes have one output, the difference of their logits."""
    return np.diff(values, axis=0) if len(values) == 2 else values
