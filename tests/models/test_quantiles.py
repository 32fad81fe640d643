"""A regressor's quantiles."""

import statistics

import numpy as np
import pytest

import ctw_jax as cj

from helpers import assert_close, has_outliers
from shared_models import BANDED, LEVELS

ROWS, LATER = 20_000, slice(5000, None)
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(ROWS, 5)), RNG.normal(size=ROWS)
TABLE = np.column_stack([np.zeros(ROWS), X])  # The shared model has a column of categories.
# Each is a rising function of the noise, so it also gives the true quantiles.
TARGETS = {
    "prices": lambda noise: np.exp(7 + X[:, 0] / 2 + 0.2 * noise),
    "skewed": lambda noise: np.exp(X[:, 0] / 2 + noise),
    "a spread of its own": lambda noise: X[:, 0] + np.exp(X[:, 1] / 2) * noise,
}
NORMAL = np.array([statistics.NormalDist().inv_cdf(level) for level in LEVELS])


def pinball(y, quantiles):
    errors = (y[:, None] - quantiles)[LATER]
    return np.mean(errors * (LEVELS - (errors < 0)))


@pytest.mark.parametrize("name", TARGETS)
def test_the_band_holds_its_share_for_small_and_large_rows(name):
    y = TARGETS[name](NOISE)
    result = BANDED.run(TABLE, y)
    low, _, high = quantiles = np.asarray(result.quantiles).T
    is_within = ((low <= y) & (y <= high))[LATER]
    assert is_within.mean() == pytest.approx(0.9, abs=0.02)
    for size in (result.predictions, X[:, 1]):
        fifths = is_within[np.argsort(size[LATER])].reshape(5, -1)
        np.testing.assert_allclose(fifths.mean(axis=1), 0.9, atol=0.04)
    truth = np.column_stack([TARGETS[name](noise) for noise in NORMAL])
    assert pinball(y, quantiles.T) < 1.1 * pinball(y, truth)
    assert (np.diff(quantiles, axis=0) >= 0).all()
    assert low.min() >= 0 or y.min() < 0


@pytest.mark.parametrize("rows", [slice(100, 2000), slice(2000, None)], ids=["early", "later"])
def test_the_band_holds_its_share_to_within_chance(rows):
    y = np.abs(X[:, 0]) + NOISE
    low, _, high = np.asarray(BANDED.run(TABLE, y).quantiles).T
    is_within = ((low <= y) & (y <= high))[rows]
    assert is_within.mean() == pytest.approx(0.9, abs=2 * np.sqrt(0.09 / len(is_within)))


@pytest.mark.slow
def test_asking_for_quantiles_leaves_the_mean_as_it_was():
    y = TARGETS["skewed"](NOISE)
    plain = cj.regressor(categorical=[0]).run(TABLE[:2000], y[:2000])
    assert plain.quantiles is None
    assert_close(BANDED.run(TABLE[:2000], y[:2000]).predictions, plain.predictions)


def test_the_median_ignores_outliers_that_the_mean_must_follow():
    y = X[:, 0] + NOISE / 10 + 20 * (RNG.random(ROWS) < 0.1)
    result = BANDED.run(TABLE, y)
    assert np.mean(result.predictions - X[:, 0]) == pytest.approx(2, rel=0.1)
    assert np.abs(result.quantiles[:, 1] - X[:, 0])[LATER].mean() < 0.5


def test_with_ties_a_band_holds_at_least_its_share():
    y = RNG.poisson(np.exp(X[:, 0] / 2 - 1))
    low, _, high = np.asarray(BANDED.run(TABLE, y).quantiles).T
    assert np.mean((y <= high)[LATER]) == pytest.approx(0.95, abs=0.02)
    assert np.mean((y < low)[LATER]) < 0.06


@has_outliers
def test_a_low_quantile_of_a_mostly_zero_target_is_zero_on_new_rows():
    rng = np.random.default_rng(3)
    y = (rng.random(ROWS) < 0.05 * np.exp(X[:, 0] / 2)) * rng.gamma(2, 500, ROWS)
    for end in range(2000, 6000, 500):
        low = BANDED.predict_quantiles(BANDED.run(TABLE[:end], y[:end]).state, TABLE[-500:])[:, 0]
        assert np.mean(low > 0) < 0.02


@pytest.mark.slow
def test_each_level_keeps_its_place_and_a_live_call_agrees_with_run():
    model = cj.regressor(quantiles=(0.9, 0.1), trees=2, depth=3)
    first = model.run(X[:500], NOISE[:500])
    upper, lower = now = model.predict_quantiles(first.state, X[500])
    assert lower < 0 < upper
    assert_close(now, model.run(X[500:510], NOISE[500:510], first.state).quantiles[0])


def coverage_in_batches(shock, size=500):
    """The share of each batch that lies in the band that was served for it."""
    shocks = shock * np.random.default_rng(1).normal(size=ROWS // size)
    y = TARGETS["a spread of its own"](NOISE) + np.repeat(shocks, size)
    model = cj.regressor(quantiles=LEVELS)
    state, inside = model.init(5), []
    for rows in np.split(np.arange(ROWS), len(shocks)):
        low, _, high = model.predict_quantiles(state, X[rows]).T
        inside.extend((low <= y[rows]) & (y[rows] <= high))
        state = model.update(state, X[rows], y[rows])
    return np.mean(inside[LATER])


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 500])
def test_a_band_that_is_served_for_a_batch_holds_its_share(size):
    assert coverage_in_batches(0, size) == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
def test_it_nearly_does_so_where_the_rows_of_each_batch_share_a_shock():
    assert coverage_in_batches(shock=1) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("first", [0.0, 7.5])
def test_a_band_gets_its_width_after_a_thousand_equal_targets(first):
    y = np.where(np.arange(ROWS) < 1000, first, 50 + 5 * X[:, 0] + 4 * NOISE)[:6000]
    low, _, high = np.asarray(BANDED.run(TABLE[:6000], y).quantiles)[4000:].T
    assert np.mean(high - low) == pytest.approx(4 * np.ptp(NORMAL), rel=0.15)


def test_no_quantile_of_rare_claims_is_far_above_the_largest_claim():
    y = (NOISE > 1.9) * np.exp(3 + 0.8 * X[:, 4])
    quantiles = np.asarray(BANDED.run(TABLE[:4000, [0, 1, 2, 3, 4, 1]], y[:4000]).quantiles)
    assert quantiles[500:].max() < 1.5 * y[:4000].max()
