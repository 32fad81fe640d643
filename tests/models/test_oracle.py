"""The compiled rule does what its plain statement in `oracle/` does."""

import numpy as np
import pytest

import ctw_jax as cj

from helpers import assert_close, has_outliers
from oracle import Oracle

pytestmark = [pytest.mark.slow, has_outliers]
ROWS, BATCH = 1000, 20
RNG = np.random.default_rng(0)
# There are enough features for two blocks of the line. One is skewed, and the last two are labels.
X = np.column_stack([RNG.normal(size=(ROWS, 18)), RNG.integers(6, size=(ROWS, 2))])
X[:, 1] = 100 * np.exp(1.5 * X[:, 1])
SIGNAL = 2 * np.abs(X[:, 0]) + X[:, 1] / 300 + X[:, -1] * np.where(np.arange(ROWS) < 330, 1, -2)
NUMBERS = np.maximum(SIGNAL + RNG.normal(size=ROWS), 0)
NUMBERS[[100, 200, 250]] = 1e4, -9999, np.nan
NUMBERS[280:300] += 500
NUMBERS[310] = -1
NUMBERS[540:] = 1 + NUMBERS[540:] / 1000  # A regressor is lost after this.
X[RNG.random(X.shape) < 0.02] = np.nan
WEIGHTS = RNG.lognormal(0, 0.7, ROWS)
WEIGHTS[150] = 1000
# Each row has up to four of thirty words.
INDICES = RNG.random((ROWS, 30)).argsort(axis=1)[:, :4]
VALUES = RNG.lognormal(size=INDICES.shape) * (RNG.random(INDICES.shape) < 0.8)
WORDS = [dict(zip(*row, strict=True)) for row in zip(INDICES, VALUES, strict=True)]
COUNTS = 1.0 * RNG.poisson(np.exp(np.minimum(SIGNAL, 8) / 4))
COUNTS[:3], COUNTS[100] = 0, 1e6
COUNTS[280:300] = 1e4 + np.arange(20)
COUNTS[540:] /= 1000

SHAPE = {"trees": 3, "depth": 3, "categorical": (18, 19), "memory": 400, "seed": 5}
SHAPE["sparse"] = True
CASES = {
    "numbers": (0, NUMBERS, {"quantiles": (0.1, 0.8)}),
    "counts": (0, COUNTS, {"quantiles": (0.1, 0.8), "loss": "poisson"}),
    "two classes": (2, 1.0 * (SIGNAL > 3), {}),
    "three classes": (3, 1.0 * np.digitize(SIGNAL, [1, 5]), {}),
}


def extras(rows):
    return {"sample_weight": WEIGHTS[rows], "sparse": (INDICES[rows], VALUES[rows])}


@pytest.mark.parametrize(("classes", "y", "options"), CASES.values(), ids=CASES)
def test_rows_and_batches_give_the_oracles_predictions(x64, classes, y, options):
    model = cj.classifier(classes, **SHAPE) if classes else cj.regressor(**SHAPE, **options)
    state, oracle = model.init(20), Oracle(20, classes, **SHAPE, **options)
    memories = set()
    for first, last in [(0, 440), (520, ROWS)]:
        rows = slice(first, last)
        result = model.run(X[rows], y[rows], state, **extras(rows))
        guesses = list(map(oracle.play, X[rows], WORDS[rows], y[rows], WEIGHTS[rows]))
        memories |= {guess.row.clock.memory for guess in guesses}
        expected = [guess.prediction for guess in guesses]
        np.testing.assert_allclose(result.predictions, expected, rtol=1e-6, atol=1e-9)
        if options:
            expected = [guess.quantiles for guess in guesses]
            np.testing.assert_allclose(result.quantiles, expected, rtol=1e-6, atol=1e-9)

        state = result.state
        assert_close(state.parts().terms["pairs"].payoff, oracle.pairs.payoff, 1e-5)
        for start in range(last, 480, BATCH):
            rows = slice(start, start + BATCH)
            state = model.update(state, X[rows], y[rows], **extras(rows))
            oracle.learn_batch(X[rows], WORDS[rows], y[rows], WEIGHTS[rows])
        if classes and last < ROWS:
            for rows in np.flatnonzero(y == 1)[:150], np.flatnonzero(y == 0)[:30], np.arange(BATCH):
                state = model.update(state, X[rows], y[rows], **extras(rows))
                oracle.learn_batch(X[rows], [WORDS[k] for k in rows], y[rows], WEIGHTS[rows])
            assert oracle.wariness.any()
        for k in range(max(last, 480), 520):
            state = model.update(state, X[k], y[k], late=True, **extras(k))
            oracle.play(X[k], WORDS[k], y[k], WEIGHTS[k], late=True)
    assert classes or 30 in memories


@pytest.mark.parametrize("name", ["numbers", "counts"])
def test_claims_that_come_apart_give_the_oracles_predictions(x64, name):
    options = CASES[name][2]
    model = cj.regressor(**SHAPE, **options)
    state, oracle = model.init(20), Oracle(20, **SHAPE, **options)
    y = np.where(np.arange(ROWS) % 100 < 80, 0, 50 + SIGNAL / 100)
    for rows in np.split(np.arange(400), [80, 100, 180, 200, 280, 300, 380]):
        state = model.update(state, X[rows], y[rows], **extras(rows))
        oracle.learn_batch(X[rows], [WORDS[k] for k in rows], y[rows], WEIGHTS[rows])
    assert oracle.wariness.all()
    rows = slice(450, 500)
    result = model.run(X[rows], y[rows], state, **extras(rows))
    guesses = list(map(oracle.play, X[rows], WORDS[rows], y[rows], WEIGHTS[rows]))
    np.testing.assert_allclose(result.predictions, [own.prediction for own in guesses], atol=1e-6)
    np.testing.assert_allclose(result.quantiles, [own.quantiles for own in guesses], atol=1e-6)
