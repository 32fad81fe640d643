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
from ctw_jax.models.state import ModelState


class LiveState:
    """A state that nobody else holds, so that learning a row need not copy it.

    A lock keeps a prediction on another thread from reading memory that is being taken over.
    """

    def __init__(self, state: ModelState) -> None:
        self._lock = threading.Lock()
        with float64_on_cpu():
            self._state = ModelState(state.layout, jax.tree.map(jnp.array, state.packed()))

    def copy(self) -> ModelState:
        """Returns the state in NumPy."""
        with float64_on_cpu(), self._lock:
            return jax.tree.map(np.array, self._state)

    def answers(self, method: Callable[..., Any], features: Features) -> np.ndarray:
        """Returns what one of the model's methods predicts for each row."""
        with float64_on_cpu(), self._lock:
            return features.answers(method, self._state)

    def learn(self, model: Model, examples: Examples, *, as_batch: bool) -> None:
        """Learns the rows as a batch whose targets came together, or else one after another."""
        with float64_on_cpu():
            if len(examples) > 1:
                learned = after_batch if as_batch else _after_each
                self._state = learned(model, self._state, examples)
                return
            (x, words), y, weight = examples.features.only_row(), examples.y[0], examples.weights[0]
            with self._lock:
                self._state = model.update(
                    self._state, x, y, sample_weight=weight, sparse=words, donate=True
                )


def after_batch(model: Model, state: ModelState, examples: Examples) -> ModelState:
    """Returns the state after a batch. It must be called under `float64_on_cpu`."""
    count = -(-len(examples) // examples.features.piece_size)
    # Each piece of a batch takes rows from all over it, as it may be sorted by its targets.
    order = np.argsort(-np.arange(len(examples))[::-1] % count, kind="stable")
    for rows in np.array_split(order, count):
        piece = examples[rows]
        x, words = piece.features.matrices()
        state = model.update(state, x, piece.y, sample_weight=piece.weights, sparse=words)
    return state


def _after_each(model: Model, state: ModelState, examples: Examples) -> ModelState:
    for rows in examples.features.pieces():
        piece = examples[rows]
        x, words = piece.features.matrices()
        state = model.run(x, piece.y, state, sample_weight=piece.weights, sparse=words).state
    return state
