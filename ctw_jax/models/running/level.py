"""Sets a regressor's level, so that its predictions for some rows add up to their targets.

An online level follows the last rows. On a skewed target, it is then far from the mean of them all.
"""

from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from ctw_jax.models.running import chunks
from ctw_jax.models.state import ModelState

_STEPS = 30  # The floor at zero makes the total nonlinear in the level, so it takes several steps.


def levelled(state: ModelState, pieces: Iterable[np.ndarray]) -> ModelState:
    """Returns the state with the level that suits all rows of the `pieces`, but for their slips."""
    found = []
    for rows in pieces:
        _, (fits, targets) = chunks.serve(state, rows)
        found.append((fits, targets, state.layout.row(rows).weight))
    fits, targets, weights = map(np.concatenate, zip(*found, strict=True))

    floor, shift = float(_floor(state)), 0.0
    for _ in range(_STEPS):
        shift += np.average(targets - np.maximum(fits + shift, floor), weights=weights)
    return state.replace(packed=_shifted(state, shift))


@jax.jit
def _floor(state: ModelState) -> Array:
    return state.parts().gauge.floored(-np.inf)


@jax.jit
def _shifted(state: ModelState, shift: Array) -> Array:
    parts = state.parts()
    origin = parts.gauge.origin.moved(parts.gauge.origin.reading, -shift)
    return state.with_parts(parts.replace(gauge=parts.gauge.replace(origin=origin))).packed
