"""An estimator's state, which is in float64 whatever JAX is set to, and is updated in place."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctw_jax._support.placement import float64_on_cpu
from ctw_jax.estimators.features import Examples, Features
from ctw_jax.models.model import Model
from ctw_jax.models.running import chunks
from ctw_jax.models.state import ModelState

Learned = tuple[ModelState, np.ndarray]  # This is the state, and whether each row was an outlier.


class LiveState:
    """A state that nobody else holds, so that learning a row need not copy it.

    A lock keeps a prediction on another thread from reading memory that is being taken over.

    A target is prompt only if it is that of the one row which was predicted last. So the state
    remembers a fingerprint of that row.
    """

    def __init__(self, state: ModelState) -> None:
        self._lock = threading.Lock()
        self._awaited: int | None = None
        with float64_on_cpu():
            self._state = ModelState(state.layout, jax.tree.map(jnp.array, state.packed()))

    def copy(self) -> ModelState:
        """Returns the state in NumPy."""
        with float64_on_cpu(), self._lock:
            return jax.tree.map(np.array, self._state)

    def answers(self, method: Callable[..., Any], features: Features) -> np.ndarray:
        """Returns what one of the model's methods predicts for each row."""
        with float64_on_cpu(), self._lock:
            self._awaited = features.fingerprint() if len(features) == 1 else None
            return features.answers(method, self._state)

    def learn(self, model: Model, examples: Examples, *, as_batch: bool) -> np.ndarray:
        """Learns the rows as a batch, or else one after another, and says which were outliers."""
        with float64_on_cpu():
            if len(examples) > 1:
                learned = after_batch if as_batch else _after_each
                self._state, is_outlier = learned(model, self._state, examples)
                return is_outlier
            with self._lock:
                late = as_batch and self._awaited != examples.features.fingerprint()
                row = examples.flat(model, self._state)
                self._state, is_outlier = chunks.update(self._state, row, late, donate=True)
                self._awaited = None
            return is_outlier


def after_batch(model: Model, state: ModelState, examples: Examples) -> Learned:
    """Learns the rows as a batch. It must be called under `float64_on_cpu`."""
    count = -(-len(examples) // examples.features.piece_size)
    # Each piece of a batch takes rows from all over it, as it may be sorted by its targets.
    order = np.argsort(-np.arange(len(examples))[::-1] % count, kind="stable")
    is_outlier = np.zeros(len(examples), bool)
    for rows in np.array_split(order, count):
        state, is_outlier[rows] = chunks.update(state, examples[rows].flat(model, state), late=True)
    return state, is_outlier


def _after_each(model: Model, state: ModelState, examples: Examples) -> Learned:
    is_outlier = np.zeros(len(examples), bool)
    for rows in examples.features.pieces():
        state, answers = chunks.run(state, examples[rows].flat(model, state))
        is_outlier[rows] = answers.is_outlier
    return state, is_outlier
