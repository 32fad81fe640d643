"""How `fit` learns a whole table: in random orders, and again for as long as that pays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ctw_jax.estimators.features import Examples
from ctw_jax.estimators.live import after_batch
from ctw_jax.models.model import Model
from ctw_jax.models.running import tables
from ctw_jax.models.state import ModelState

MAX_ITER = 10
# A model spends its first rows on finding the scales, so a table with fewer rows is repeated.
FEWEST_ROWS = 100
_SHORTEST_STRETCH = 100  # With a memory, at least this many rows are shuffled among themselves.
_VALIDATION_SHARE = 0.1  # This share of the rows tells when to stop,
_VALIDATION_ROWS = 100, 3000  # but from so many rows to so many.
_SHORTEST_VALIDATED = 500  # A table with fewer rows cannot spare them, and gets one pass.
_LOG_WIDENING = -0.5, 1.5  # The log of the factor on the bands stays within this range.
_USUAL_SHIFT = 0.1  # A class's logit is about this far off after the last row.
_PATIENCE = 2  # The passes go on for at least so many after the best.


class _Trial(NamedTuple):
    """The state after some passes, and its loss on each of the validation rows."""

    state: ModelState
    passes: int
    losses: np.ndarray

    @property
    def loss(self) -> float:
        return self.losses.sum()


def fitted(
    model: Model, state: ModelState, table: Examples, max_iter: int, random: np.random.RandomState
) -> tuple[ModelState, int]:
    """Returns the state after the table, and the number of passes. It needs `float64_on_cpu`."""
    if max_iter == 1 or model.memory is not None or len(table) < _SHORTEST_VALIDATED:
        state, passes = _after_one_pass(model, state, table, random), 1
    else:
        held_out = int(np.clip(_VALIDATION_SHARE * len(table), *_VALIDATION_ROWS))
        order = random.permutation(len(table))
        training, validation = table[order[held_out:]], table[order[:held_out]]
        best, passes = _best_pass(model, state, training, validation, max_iter, random)
        state = after_batch(model, best.state, validation)
        if model.quantiles:
            state = _with_true_bands(model, state, best.state, validation)
        state = tables.recounted(state, len(table) / (best.passes * len(training) + held_out))
    remembered = table[-int(model.memory or 0) :]
    if model.target.classes:
        return _with_true_shares(model, state, remembered), passes
    return tables.levelled(state, _flat(model, state, remembered)), passes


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
    validation: Examples,
    max_iter: int,
    random: np.random.RandomState,
) -> tuple[_Trial, int]:
    """Returns the pass that the `validation` rows like best, and how many passes were made.

    The best of several may be so by chance, so it must beat the first by a standard error.
    """

    def next_trial(state: ModelState, passes: int) -> _Trial:
        shuffled = training[random.permutation(len(training))]
        state = tables.after_pass(state, _flat(model, state, shuffled))
        return _Trial(state, passes + 1, _losses(model, state, validation))

    first = best = latest = next_trial(state, 0)
    while latest.passes < max_iter:
        latest = next_trial(latest.state, latest.passes)
        best = min(best, latest, key=lambda trial: trial.loss)
        # One pass differs from the next by chance, so only a fall back to the start ends them.
        if latest.loss >= first.loss and latest.passes >= best.passes + _PATIENCE:
            break
    gains = first.losses - best.losses
    is_clear = gains.mean() > gains.std() / np.sqrt(len(gains))
    return best if is_clear else first, latest.passes


def _with_true_bands(
    model: Model, state: ModelState, unseen: ModelState, validation: Examples
) -> ModelState:
    """Gives the bands the width that suited the `validation` rows while they were `unseen`.

    A model's errors on rows that it knows are too small to set them.
    """
    features, levels = validation.features, np.array(model.quantiles)

    def pinball(log_factor: float) -> float:
        widened = tables.widened(unseen, np.exp(log_factor))
        errors = validation.y[:, None] - features.answers(model.predict_quantiles, widened)
        return validation.weights @ (errors * (levels - (errors < 0))).sum(axis=1)

    def width(own: ModelState) -> float:
        quantiles = features.answers(model.predict_quantiles, own)
        return np.abs(quantiles - features.answers(model.predict, own)[:, None]).mean()

    found = optimize.minimize_scalar(pinball, bounds=_LOG_WIDENING, options={"xatol": 0.02})
    wanted, present = width(tables.widened(unseen, np.exp(found.x))), width(state)
    return tables.widened(state, wanted / present) if min(wanted, present) > 0 else state


def _with_true_shares(model: Model, state: ModelState, table: Examples) -> ModelState:
    """Shifts a classifier's logits, so that each class's probabilities add up to its rows.

    An online level follows the last rows, which can leave a rare class a tenth off. It is seldom
    further off, and the shifts' prior says so. Without that, a model that knows its rows by heart
    would be shifted far, for the sake of their last small errors.
    """
    logits = np.log(table.features.answers(model.predict, state))
    weights = table.weights / table.weights.mean()
    counts = np.bincount(table.y, weights, minlength=logits.shape[1])

    def loss_and_gradient(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        shifted = logits + shifts
        loss = weights @ special.logsumexp(shifted, axis=1) - counts @ shifts
        gradient = weights @ special.softmax(shifted, axis=1) - counts
        pull = shifts / _USUAL_SHIFT**2
        return loss + pull @ shifts / 2, gradient + pull

    found = optimize.minimize(loss_and_gradient, np.zeros_like(counts), jac=True, method="L-BFGS-B")
    return tables.tilted(state, found.x)


def _losses(model: Model, state: ModelState, examples: Examples) -> np.ndarray:
    """The model's own loss on each row, but for a constant, times the row's weight."""
    predictions = examples.features.answers(model.predict, state)
    return model.target.losses(predictions, examples.y) * examples.weights


def _flat(model: Model, state: ModelState, examples: Examples) -> Iterator[np.ndarray]:
    """The rows as the programs take them, piece by piece."""
    for rows in examples.features.pieces():
        piece = examples[rows]
        x, words = piece.features.matrices()
        yield model._rows(state, x, x, piece.y, piece.weights, words)
