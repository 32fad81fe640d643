"""Rows that weigh more or less than others."""

import numpy as np
import pytest

import ctw_jax as cj

from helpers import all_finite, assert_close, assert_same
from shared_models import BANDED, assert_only_counted, traced_update

RNG, ROWS = np.random.default_rng(0), 300
X = np.column_stack([RNG.integers(5, size=ROWS), RNG.normal(size=(ROWS, 2))])
Y, WEIGHTS = X.sum(axis=1) + RNG.normal(size=ROWS), RNG.uniform(0.5, 2, ROWS)
WAYS = {
    "run": lambda x, y, weights: BANDED.run(x, y, sample_weight=weights).state,
    "batch": lambda x, y, weights: BANDED.update(BANDED.init(3), x, y, sample_weight=weights),
}
either_way = pytest.mark.parametrize("learn", WAYS.values(), ids=WAYS)


def answers(state):
    return BANDED.predict(state, X), BANDED.predict_quantiles(state, X)


@either_way
def test_a_weight_of_zero_leaves_the_row_out(learn):
    kept = np.arange(ROWS) % 3 > 0
    assert_same(learn(X, Y, WEIGHTS * kept), learn(X[kept], Y[kept], WEIGHTS[kept]))


@either_way
@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_only_the_ratios_matter(learn, factor):
    assert_same(answers(learn(X, Y, factor * WEIGHTS)), answers(learn(X, Y, WEIGHTS)))
    assert_same(answers(learn(X, Y, np.full(ROWS, factor))), answers(learn(X, Y, None)))


@either_way
def test_one_enormous_weight_bankrupts_nobody(learn):
    assert all_finite(learn(X, Y, np.where(np.arange(ROWS) == 100, 1e30, 1)))


def test_single_rows_weigh_as_they_do_in_run():
    state = BANDED.init(3)
    for row, target, weight in zip(X[:50], Y, WEIGHTS, strict=False):
        state = BANDED.update(state, row, target, sample_weight=weight, donate=True)
    assert_close(answers(state), answers(WAYS["run"](X[:50], Y[:50], WEIGHTS[:50])), 1e-3)


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_an_error_and_under_jit_is_counted(weight):
    state = BANDED.init(3)
    with pytest.raises(ValueError, match=f"sample_weight has {weight}"):
        BANDED.update(state, X[0], Y[0], sample_weight=weight)
    assert_only_counted(state, traced_update(state, X[0], weight))


def test_a_regressor_predicts_the_weighted_mean():
    x, is_heavy = RNG.normal(size=(6000, 5)), RNG.random(6000) < 0.5
    y = x[:, 0] + 10 * is_heavy
    predictions = cj.regressor().run(x, y, sample_weight=1 + 3 * is_heavy).predictions
    expected = np.average(y[2000:], weights=1 + 3 * is_heavy[2000:])  # It is about 8, and not 5.
    assert predictions[2000:].mean() == pytest.approx(expected, rel=0.05)


def test_a_tenth_of_the_negatives_at_a_weight_of_ten_give_calibrated_probabilities():
    rng, model = np.random.default_rng(1), cj.classifier()
    x = rng.normal(size=(100_000, 5))
    chances = 1 / (1 + np.exp(4 - x[:, 0] - np.abs(x[:, 1])))
    y = rng.random(len(x)) < chances
    kept = y | (rng.random(len(x)) < 0.1)
    state = model.run(x[kept], y[kept], sample_weight=np.where(y[kept], 1, 10)).state
    shares = np.asarray(model.predict(state, x[:20_000]))[:, 1]
    assert shares.mean() == pytest.approx(chances.mean(), rel=0.1)
    for fifth in np.argsort(shares).reshape(5, -1):
        assert shares[fifth].mean() == pytest.approx(chances[fifth].mean(), rel=0.2, abs=0.005)
