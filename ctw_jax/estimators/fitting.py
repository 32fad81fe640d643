"""How `fit` learns a whole table: in random orders, and again for as long as that pays."""

from collections.abc import Iterator

import numpy as np

from ctw_jax.estimators.features import Examples
from ctw_jax.estimators.live import after_batch
from ctw_jax.models.model import Model
from ctw_jax.models.rule.counts import Count
from ctw_jax.models.rule.targets import Label
from ctw_jax.models.running import tables
from ctw_jax.models.state import ModelState

MAX_ITER = 8
# A model spends its first rows on finding the scales, so a table with fewer rows is repeated.
FEWEST_ROWS = 100
_SHORTEST_STRETCH = 100  # With a memory, at least this many rows are shuffled among themselves.
_JUDGES = 0.15  # This share of the rows tells when to stop,
_FEWEST_JUDGES, _MOST_JUDGES = 100, 3000  # if that is so many, and up to so many.
_PATIENCE = 2  # The passes end when so many in a row have gained nothing.


def fitted(
    model: Model, state: ModelState, table: Examples, max_iter: int, random: np.random.RandomState
) -> tuple[ModelState, int]:
    """Returns the state after the table, and the number of passes. It needs `jax.enable_x64`."""
    judges = min(int(_JUDGES * len(table)), _MOST_JUDGES)
    if max_iter == 1 or model.memory is not None or judges < _FEWEST_JUDGES:
        state, passes = _after_one_pass(model, state, table, random), 1
    else:
        order = random.permutation(len(table))
        training, judging = table[order[judges:]], table[order[:judges]]
        state, passes = _best_pass(model, state, training, judging, max_iter, random)
        # These rows are new to the model, so the size of its errors and its bands are set by them.
        state = after_batch(model, state, judging)
    if not isinstance(model.target, Label):
        remembered = table[-int(model.memory or 0) :]
        state = tables.levelled(state, _flat(model, state, remembered))
    return state, passes


def _after_one_pass(
    model: Model, state: ModelState, table: Examples, random: np.random.RandomState
) -> ModelState:
    """Learns the rows in a random order, but for a `memory` those of each stretch in turn."""
    longest = max((model.memory or np.inf) / 2, _SHORTEST_STRETCH)
    repeats = -(-FEWEST_ROWS // len(table))
    for rows in np.array_split(np.arange(len(table)), max(int(len(table) / longest), 1)):
        order = np.concatenate([random.permutation(rows) for _ in range(repeats)])
        state = after_batch(model, state, table[order])
    return state


def _best_pass(
    model: Model,
    state: ModelState,
    training: Examples,
    judging: Examples,
    max_iter: int,
    random: np.random.RandomState,
) -> tuple[ModelState, int]:
    """Returns the state after the pass that the `judging` rows like best, and how many were made."""
    best, least_loss, best_pass = state, np.inf, 0
    for passes in range(1, max_iter + 1):
        shuffled = training[random.permutation(len(training))]
        state = tables.after_pass(state, _flat(model, state, shuffled))
        loss = _loss(model, state, judging)
        if loss < least_loss or passes == 1:
            best, least_loss, best_pass = state, loss, passes
        if passes - best_pass == _PATIENCE:
            break
    return best, passes


def _loss(model: Model, state: ModelState, examples: Examples) -> float:
    """The model's own loss, but for a constant."""
    predictions, y = examples.features.answers(model.predict, state), examples.y
    if isinstance(model.target, Label):
        losses = -np.log(predictions[np.arange(len(y)), y])
    elif isinstance(model.target, Count):
        losses = predictions - y * np.log(predictions)
    else:
        losses = (predictions - y) ** 2
    return np.average(losses, weights=examples.weights)


def _flat(model: Model, state: ModelState, examples: Examples) -> Iterator[np.ndarray]:
    """The rows as the programs take them, piece by piece."""
    for rows in examples.features.pieces():
        piece = examples[rows]
        x, words = piece.features.matrices()
        yield model._rows(state, x, x, piece.y, piece.weights, words)
