"""The models, estimators and optimizers whose states release 0.2.0 wrote to `fixtures/`.

Each model and estimator learned the rows up to `LEARNED`. `release-0.2.npz` has what it then
predicted for the other rows under "NAME frozen", and what it predicted as it went on to learn them
under "NAME learning". Each optimizer took `TRAINED` steps, and that file has its later losses.
Never rewrite a fixture.
"""

import numpy as np

import ctw_jax as cj
from ctw_jax.estimators import CTWClassifier, CTWRegressor

from stored import SMALL

ROWS, LEARNED = 1200, 1000
OLD, NEW = slice(LEARNED), slice(LEARNED, ROWS)

_rng = np.random.default_rng(37)
_numbers = _rng.lognormal(size=(ROWS, 17))  # There are enough for two blocks of the line.
_users, _items = _rng.integers(12, size=(2, ROWS))
_indices = _rng.integers(10, size=(ROWS, 3)) + np.array([0, 10**6, 10**9])
_signal = np.log(_numbers[:, 0] * _numbers[:, 16]) + 2 * np.cos(_users) * np.sin(_items)
_signal += _users % 3 + 2 * (_indices[:, 2] % 2) + _rng.normal(0, 0.3, ROWS)
_counts = _rng.poisson(np.exp(_signal / 3))

X = np.column_stack([_users, _numbers, _items])
_options = {"categorical": [0, 18], **SMALL}
MODELS = {
    "words": cj.regressor(sparse=True, quantiles=[0.1, 0.9], **_options),
    "counts": cj.regressor(loss="poisson", **_options),
    "five classes": cj.classifier(5, sparse=True, **_options),
    "many classes": cj.classifier(16, **_options),
}
TARGETS = {
    "words": _signal,
    "counts": _counts,
    "five classes": np.digitize(_signal, [0, 1.5, 2.5, 4]),
    "many classes": np.clip(1.5 * _signal + 5, 0, 15).astype(int),
}


def sparse(name, rows):
    return (_indices[rows], np.ones((ROWS, 3))[rows]) if MODELS[name].sparse else None


EVENTS = [
    {
        "user": f"user {user}",
        "item": f"item {item}",
        "price": numbers[0],
        "when": f"2024-03-{1 + user:02}T{item:02}:00:00+02:00",
        "note": " ".join(f"about word{index}" for index in indices),
    }
    for user, item, numbers, indices in zip(_users, _items, _numbers, _indices, strict=True)
]
ESTIMATORS = {
    "CTWRegressor": CTWRegressor(loss="poisson", text_features=["note"], **SMALL),
    "CTWClassifier": CTWClassifier(text_features=["note"], **SMALL),
}
TARGETS["CTWRegressor"] = _counts
TARGETS["CTWClassifier"] = np.array(["low", "fair", "high"])[np.digitize(_signal, [1, 3])]


def served(estimator, rows):
    return getattr(estimator, "predict_proba", estimator.predict)(EVENTS[rows])


def served_while_learning(estimator, y):
    found = []
    for first in range(LEARNED, ROWS, 50):
        rows = slice(first, first + 50)
        found.append(served(estimator, rows))
        estimator.partial_fit(EVENTS[rows], y[rows])
    return np.concatenate(found)


OPTIMIZERS = {"ctw_adam": cj.ctw_adam(steps=800), "ctw_soap": cj.ctw_soap(steps=800)}
