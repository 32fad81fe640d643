"""States and estimators that were stored in the first layout open, and predict as they did."""

import pickle

import numpy as np
import pytest

import ctw_jax as cj

from helpers import assert_close
from stored import FIXTURES, LEARNED, SMALL, TABLE, X, from_orbax, released_predictions

MODELS = {"regressor": cj.regressor(**SMALL), "classifier": cj.classifier(3, **SMALL)}


def test_states_in_orbax_predict_as_they_did(tmp_path):
    like = {name: model.init(3) for name, model in MODELS.items()}
    states = from_orbax("orbax-models-v1.zip", tmp_path, like)
    for name, model in MODELS.items():
        assert_close(model.predict(states[name], X[LEARNED:]), released_predictions(name), 1e-5)


def test_states_in_a_file_predict_as_they_did():
    """The file has each state, and what it predicted for the rows that it had learned."""
    rows = np.random.default_rng(0).normal(size=(200, 3)) * [1, 100, 0.01] + [0, 5, 1]
    like = {
        "regressor": (MODELS["regressor"].init(3), np.zeros(200, np.float32)),
        "classifier": (MODELS["classifier"].init(3), np.zeros((200, 3), np.float32)),
    }
    for name, (state, predictions) in cj.load(FIXTURES / "models-v1.ckpt", like).items():
        assert_close(MODELS[name].predict(state, rows), predictions, 1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "method"), [("CTWRegressor", "predict"), ("CTWClassifier", "predict_proba")]
)
def test_pickled_estimators_predict_as_they_did(name, method):
    estimator = pickle.loads((FIXTURES / f"{name}-v1.pickle").read_bytes())
    assert_close(getattr(estimator, method)(TABLE[LEARNED:]), released_predictions(name), 1e-9)
