"""`fit` passes over a table for as long as that pays."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_friedman1

from ctw_jax.estimators import CTWRegressor

RNG, ROWS = np.random.default_rng(0), 3000
NUMBERS, TRUTH = make_friedman1(2 * ROWS, 5, random_state=0)
IDS, NOISE = RNG.integers(ROWS // 2, size=2 * ROWS), RNG.normal(size=2 * ROWS)
X = pd.DataFrame(NUMBERS).add_prefix("x").assign(user=pd.Categorical(IDS))


def fitted(y, **options):
    return CTWRegressor(quantiles=(0.05, 0.95), **options).fit(X[:ROWS], y[:ROWS])


def error(model, y):
    return np.mean((model.predict(X[ROWS:]) - y[ROWS:]) ** 2)


@pytest.mark.slow
def test_more_passes_lower_the_error_where_noise_is_low_and_the_bands_still_hold():
    y = TRUTH + NOISE / 2
    model, once = fitted(y), fitted(y, max_iter=1)
    assert once.n_iter_ == 1 < model.n_iter_ <= model.max_iter
    assert error(model, TRUTH) < 0.85 * error(once, TRUTH)
    low, high = model.predict_quantiles(X[ROWS:]).T
    assert np.mean((low <= y[ROWS:]) & (y[ROWS:] <= high)) == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_rare_labels_in_noise_are_not_overfitted_and_the_passes_stop():
    y = np.random.default_rng(1).normal(size=ROWS)[IDS] + NOISE
    model = fitted(y, max_iter=30)
    assert model.n_iter_ < 15
    assert error(model, y) < 1.02 * error(fitted(y, max_iter=1), y)


@pytest.mark.slow
def test_a_table_with_a_memory_gets_one_pass():
    assert fitted(TRUTH, memory=2000).n_iter_ == 1


def test_max_iter_is_checked():
    with pytest.raises(ValueError, match="max_iter must be at least 1"):
        fitted(TRUTH, max_iter=0)


@pytest.mark.slow
def test_a_poisson_fit_adds_up_to_its_counts_over_unequal_exposures():
    exposure = RNG.uniform(0.01, 1, ROWS)
    counts = RNG.poisson(exposure * np.exp(TRUTH[:ROWS] / 8 - 3))
    model = CTWRegressor(loss="poisson", trees=2).fit(X[:ROWS], counts / exposure, exposure)
    assert exposure @ model.predict(X[:ROWS]) == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.slow
def test_a_trend_over_a_first_year_goes_on_through_new_year():
    when = pd.date_range("2023-01-01", "2024-01-31", freq="3h")
    y = np.arange(len(when)) / 40 + 5 * (when.hour > 8) + NOISE[: len(when)]
    table, is_past = pd.DataFrame({"when": when}), when.year == 2023
    model = CTWRegressor().fit(table[is_past], y[is_past])
    assert np.mean((model.predict(table[~is_past]) - y[~is_past]) ** 2) < 1.5
