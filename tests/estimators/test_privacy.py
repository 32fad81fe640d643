"""What a stored model gives away."""

import pickle

import jax
import numpy as np
import pytest

from ctw_jax.estimators import CTWRegressor

import shared_models
from serving import EVENTS, RENTS, RNG, served


def batched(model, X, y):
    return model.partial_fit(X[0], y[0]).partial_fit(X[1:], y[1:])


@pytest.mark.parametrize(
    "teach",
    [served, *(pytest.param(way, marks=pytest.mark.slow) for way in (batched, CTWRegressor.fit))],
)
def test_a_pickle_has_only_the_texts_of_ten_rows_or_more(teach):
    """`fit` repeats a short table and makes several passes, and none of that counts."""
    sentence = "this whole sentence came in twenty rows"
    events = [
        *[{"town": "Ninetown", "note": "ninefold ninefold"}] * 9,
        *[{"town": "Tentown", "note": "tenfold"}] * 10,
        *[{"note": sentence}] * 20,
    ]
    model = teach(CTWRegressor(), [*EVENTS[:30], *events], RENTS[:69])
    model.predict({"town": "Askedtown", "note": "only asked"})
    stored = pickle.dumps(model)
    assert b"Tentown" in stored
    assert b"tenfold" in stored
    for secret in ("Ninetown", "ninefold", "customer7", "100000007", "Askedtown", sentence):
        assert secret.encode() not in stored


@pytest.mark.parametrize("model", [shared_models.BANDED, shared_models.SEVERAL], ids=repr)
def test_no_number_of_a_row_stands_in_a_state(model):
    """That goes for the last row, a row that is alone in a node, and the only one of its class.

    The first three rows make the origin 0, so the others are measured as they are. A few of them
    are found by chance, as often as numbers that no row had.
    """
    x, unseen = RNG.lognormal(10, 1, (2, 1000, 4)).astype(np.float32)
    x[:3], x[:, 0], y = 0, np.arange(1000) % 2, RNG.integers(0, 4, 1000)
    y[500] = 4
    state = model.run(x, y).state
    stored = np.concatenate([np.ravel(own).astype(np.float32) for own in jax.tree.leaves(state)])
    is_found = np.isin(x[3:, 1:], stored)
    assert not is_found[[497, -1]].any()
    assert not is_found.all(axis=1).any()
    assert is_found.mean() < np.isin(unseen, stored).mean() + 0.005
