"""An estimator's state, which is in float64 whatever JAX is set to, and is updated in place."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ctw_jax.models.model import Model
from ctw_jax.models.running.level import levelled
from ctw_jax.models.state import ModelState

_AT_ONCE = 2**23  # The model gets about this many features at a time, so that sparse ones fit.


class LiveState:
    """A state that nobody else holds, so that learning a row need not copy it.

    A lock keeps a prediction on another thread from reading memory that is being taken over.
    """

    def __init__(self, state: ModelState) -> None:
        self._lock = threading.Lock()
        with jax.enable_x64():
            self._state = jax.tree.map(jnp.array, state)

    def copy(self) -> ModelState:
        """Returns the state in NumPy."""
        with self._lock:
            return jax.tree.map(np.array, self._state)

    def answers(self, method: Callable[[ModelState, Any], Any], features: Any) -> np.ndarray:
        """Returns what one of the model's methods predicts for each row."""
        rows = features.shape[0]
        with jax.enable_x64(), self._lock:
            if rows == 1:
                return np.array(method(self._state, _dense(features)[0]))[None]
            size = _piece_size(features)
            pieces = (_dense(features[first : first + size]) for first in range(0, rows, size))
            return np.concatenate([method(self._state, piece) for piece in pieces])

    def learn(
        self, model: Model, features: Any, y: np.ndarray, weights: np.ndarray, *, as_batch: bool
    ) -> None:
        """Learns the rows as a batch whose labels came together, or else one after another."""
        with jax.enable_x64():
            if len(y) == 1:
                row = _dense(features)[0]
                with self._lock:
                    self._state = model.update(
                        self._state, row, y[0], sample_weight=weights[0], donate=True
                    )
                return
            state, count = self._state, -(-len(y) // _piece_size(features))
            # Each piece of a batch takes rows from all over it, as it may be sorted by its labels.
            order = np.argsort(-np.arange(len(y))[::-1] % count, kind="stable")
            for rows in np.array_split(order if as_batch else np.arange(len(y)), count):
                x, weight = _dense(features[rows]), weights[rows]
                if as_batch:
                    state = model.update(state, x, y[rows], sample_weight=weight)
                else:
                    state = model.run(x, y[rows], state, sample_weight=weight).state
            self._state = state

    def level(self, model: Model, features: Any, y: np.ndarray, weights: np.ndarray) -> None:
        """Moves a regressor's level, so that its predictions for these rows add up to `y`."""
        size = _piece_size(features)
        pieces = (slice(first, first + size) for first in range(0, len(y), size))
        with jax.enable_x64():
            tables = ((_dense(features[rows]), y[rows], weights[rows]) for rows in pieces)
            flat = (model._rows(self._state, x, x, *rest) for x, *rest in tables)
            self._state = levelled(self._state, flat)


def _piece_size(features: Any) -> int:
    return max(_AT_ONCE // features.shape[1], 1)


def _dense(features: Any) -> np.ndarray:
    return features.toarray() if sparse.issparse(features) else features
