"""A regressor predicts the mean, whatever the shape of the target or of a feature."""

import numpy as np
import pytest

import ctw_jax as cj

from helpers import has_outliers
from shared_models import COUNTS, PLAIN

pytestmark = has_outliers
ROWS, LATER = 20_000, slice(10_000, None)
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(ROWS, 5)), RNG.normal(size=ROWS)
LIFT, AMOUNTS = 1 + 0.8 * np.tanh(X[:, 0]), RNG.gamma(2, 500, ROWS)
SKEWED = {
    "claims on 30% of rows": AMOUNTS * (RNG.random(ROWS) < 0.3 * LIFT),
    "claims on 10% of rows": AMOUNTS * (RNG.random(ROWS) < 0.1 * LIFT),
    "claims on 5% of rows": AMOUNTS * (RNG.random(ROWS) < 0.05 * LIFT),
    "rare counts": RNG.poisson(0.05 * LIFT),
    "counts": RNG.poisson(3 * LIFT),
    "lognormal": np.exp(0.5 * X[:, 0] + NOISE),
    "very skewed": np.exp(0.5 * X[:, 0] + 1.5 * NOISE),
}


def predictions(x, y):
    return np.asarray(cj.regressor().run(x, y).predictions, float)


@pytest.mark.parametrize("name", SKEWED)
def test_totals_are_right_and_no_prediction_is_negative(name):
    y = SKEWED[name]
    found = predictions(X, y)
    assert found.sum() == pytest.approx(y.sum(), rel=0.05)
    assert found.min() >= 0


def test_once_a_target_has_been_negative_a_prediction_may_be():
    assert predictions(X, X[:, 0])[LATER].min() < -2


def test_a_line_is_followed_far_into_a_features_tail():
    size = np.exp(1.5 * X[:, 0])
    y = 2 * size + NOISE
    found = predictions(np.column_stack([size, X[:, 1:]]), y)
    assert np.square(found - y)[LATER].mean() < 0.02 * y[LATER].var()


def test_an_effect_that_levels_off_is_not_followed_into_the_tail():
    size = np.exp(1.5 * X[:, 0])
    y = 2 * np.minimum(size, 3) + NOISE
    found = predictions(np.column_stack([size, X[:, 1:]]), y)
    assert np.square(found - y)[LATER].mean() < 1.1 * NOISE.var()


@pytest.mark.parametrize(("share", "effect"), [(0.002, 100), (0.01, 1000), (0.01, 20)])
def test_a_rare_flag_gets_its_whole_effect_within_25_rows(share, effect):
    flag = np.random.default_rng(1).random(ROWS) < share
    y = X[:, 0] + effect * flag + NOISE
    errors = y - predictions(np.column_stack([X[:, :4], flag]), y)
    assert np.abs(errors[flag][25:]).mean() < 0.05 * effect + 1


@pytest.mark.parametrize("noise", [0, 0.1, 1])
def test_a_price_that_steps_is_predicted_near_its_range(noise):
    level = np.repeat(10.0 * np.random.default_rng(2).integers(0, 10, 40), 500)
    found = predictions(X, level + noise * NOISE)
    # A step is at most 90, and a prediction passes its end by less than a third of that.
    assert -30 < found.min() < found.max() < 120
    is_settled = np.arange(ROWS) % 500 >= 50
    assert np.abs(found - level)[is_settled].mean() < 0.2 + noise / 2


@pytest.mark.parametrize("model", [PLAIN, COUNTS], ids=["squared", "poisson"])
@pytest.mark.parametrize("share", [0.05, 0.02, 0.005])
def test_large_orders_that_recur_are_data(model, share):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(ROWS) < share, 1000, rng.poisson(2, ROWS))
    result = model.run(X, y)
    assert np.mean(result.predictions[LATER]) == pytest.approx(y.mean(), rel=0.1)
    assert result.state.wild <= 2


def test_a_lone_outlier_is_named_however_it_comes():
    y = np.where(np.arange(1000) == 900, -9999, NOISE[:1000])
    state = PLAIN.run(X[:800], y[:800]).state
    with pytest.warns(cj.BadInputWarning, match="y has -9999 in row 100, far beyond"):
        assert PLAIN.run(X[800:1000], y[800:], state).state.wild == 1
    with pytest.warns(cj.BadInputWarning, match="y has -9999 in row 100, far beyond"):
        assert PLAIN.update(state, X[800:1000], y[800:]).wild == 1
    with pytest.warns(cj.BadInputWarning, match="y has -9999 in row 0, far beyond"):
        assert PLAIN.update(state, X[900], y[900]).wild == 1


def test_what_a_gap_means_is_learned_and_explained():
    is_gap = np.random.default_rng(0).random(ROWS) < 0.2
    x, y = np.column_stack([X[:, :4], np.where(is_gap, np.nan, X[:, 4])]), 3 * is_gap + 0.3 * NOISE
    result = PLAIN.run(x, y)
    assert np.std((result.predictions - y)[LATER]) < 1.05 * 0.3
    assert cj.explain(result.state).importances[4] == pytest.approx(3 * 2 * 0.2 * 0.8, rel=0.15)


def test_large_targets_that_come_late_are_in_the_total():
    y, state = np.where(np.arange(3000) % 50 == 25, 5000, 50 + NOISE[:3000]), PLAIN.init(5)
    for x, target in zip(X[:3000], y, strict=True):
        state = PLAIN.update(state, x, target, late=True, donate=True)
    assert PLAIN.predict(state, X[:3000]).mean() == pytest.approx(y.mean(), rel=0.1)
