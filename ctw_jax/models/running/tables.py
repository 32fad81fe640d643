"""What a model can do with a whole table, and not with a stream: pass again, and calibrate."""

from collections.abc import Iterable

import numpy as np

from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.running import chunks
from ctw_jax.models.state import ModelState


def after_pass(state: ModelState, pieces: Iterable[np.ndarray]) -> ModelState:
    """Returns the state after rows that it may have learned before, and whose order means nothing.

    A rare category's effect is mostly its own rows' targets. If those rows came again, the trees
    would learn to trust it far too much. So such terms start anew in each pass.
    """
    parts = state.parts().with_each_term(lambda term: term.for_another_pass())
    state = ModelState(state.layout, parts)
    prompt = Batch.none(parts.room, parts.clock.rows.dtype)
    unordered = prompt._replace(late=np.True_, ceiling=0 * prompt.ceiling)
    for rows in pieces:
        state, _ = chunks.learn(state, rows, unordered)
    return state


def recounted(state: ModelState, share: float) -> ModelState:
    """Counts only this `share` of the rows that were learned, as the others were repeats."""
    parts = state.parts()
    return ModelState(state.layout, parts.replace(clock=parts.clock.recounted(share)))


def widened(state: ModelState, factor: float) -> ModelState:
    """Multiplies a regressor's typical error, and so each quantile's distance from the mean."""
    parts = state.parts()
    gauge = parts.gauge.replace(fence=parts.gauge.fence.widened(factor))
    return ModelState(state.layout, parts.replace(gauge=gauge))


def levelled(state: ModelState, pieces: Iterable[np.ndarray]) -> ModelState:
    """Moves a regressor's level, so that its predictions add up to the targets, but for outliers.

    An online level follows the last rows. On a skewed target, it is then far from the mean of all.
    """
    parts, found = state.parts(), []
    for rows in pieces:
        _, (fits, targets) = chunks.serve(state, rows)
        found.append((fits, targets, parts.room.row(rows).weight))
    gauge = parts.gauge.levelled(*map(np.concatenate, zip(*found, strict=True)))
    return ModelState(state.layout, parts.replace(gauge=gauge))


def tilted(state: ModelState, shifts: np.ndarray) -> ModelState:
    """Adds a number to the logit of each of a classifier's classes."""
    if len(shifts) == 2:  # Two classes have one output, the difference of their logits.
        shifts = np.diff(shifts)
    return ModelState(state.layout, state.parts().with_each_term(lambda term: term.raised(shifts)))
