"""`loss="poisson"`: effects multiply, totals add up, and nothing overflows."""

import jax
import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import ctw_jax as cj

from helpers import assert_close, has_outliers
from shared_models import COUNTS

ROWS, LATE = 8000, slice(4000, None)
RNG = np.random.default_rng(0)
PEOPLE, RISK = 10 ** RNG.uniform(2, 7, ROWS), RNG.normal(size=ROWS)
X, MEANS = np.column_stack([PEOPLE, RISK]), 1e-4 * PEOPLE * np.exp(RISK / 2)
Y = RNG.poisson(MEANS)


def deviance(y, means):
    return 2 * np.mean(y * np.log(np.maximum(y, 1e-9) / means) - y + means)


def test_counts_in_proportion_to_a_raw_population_are_learned_at_every_size():
    result = jax.device_get(COUNTS.run(X, Y))
    assert (result.predictions > 0).all()
    boosted = HistGradientBoostingRegressor(loss="poisson").fit(X[:4000], Y[:4000]).predict(X[LATE])
    assert deviance(Y[LATE], result.predictions[LATE]) < deviance(Y[LATE], boosted)
    low, high = result.quantiles[LATE].T
    assert 0.86 < np.mean((low <= Y[LATE]) & (Y[LATE] <= high)) < 0.97
    assert cj.explain(result.state, names=["people", "risk"]).slopes[0, 1] == pytest.approx(
        0.5, 0.2
    )


@pytest.mark.parametrize("kind", ["events", "rare events", "skewed amounts", "exposures"])
def test_totals_add_up(kind):
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0.003, 1, ROWS) if kind == "exposures" else np.ones(ROWS)
    y = rng.poisson(exposure * (0.01 if "rare" in kind else 0.2) * np.exp(RISK / 2))
    y = y * rng.lognormal(8, 1, ROWS) if "amounts" in kind else y
    result = COUNTS.run(X, y / exposure, sample_weight=exposure)
    total = (exposure * np.asarray(result.predictions))[1000:].sum()
    assert total == pytest.approx(y[1000:].sum(), rel=0.05)


def test_the_unit_of_the_target_does_not_matter():
    small, large = (COUNTS.run(X, Y * unit).predictions / unit for unit in (2.0**-40, 2.0**40))
    assert_close(small[20:], large[20:], 1e-4)


@has_outliers
def test_neither_a_huge_feature_nor_a_huge_target_overflows_the_link():
    x, y = X.copy(), Y.astype(float)
    x[2000, 0], x[2100, 1], y[2200] = 1e30, -1e30, 1e30
    predictions = np.asarray(COUNTS.run(x, y).predictions)
    assert predictions[:2200].max() <= 3 * Y.max()
    undisturbed = COUNTS.run(X, Y).predictions
    assert deviance(Y[LATE], predictions[LATE]) < 1.1 * deviance(Y[LATE], undisturbed[LATE])


def test_a_negative_target_is_refused():
    with pytest.raises(ValueError, match="y has -1, but with loss='poisson' no target may be neg"):
        COUNTS.run(X[:2], [1, -1])


@pytest.mark.slow
def test_under_jit_it_is_counted():
    model = cj.regressor(loss="poisson", trees=1, depth=1)
    run = jax.jit(jax.vmap(lambda y: model.run(X[:3], y).state.bad_labels))
    assert run(np.array([[1.0, 2, 3], [1, -2, 3]])).tolist() == [0, 1]


def test_an_unknown_loss_is_refused():
    with pytest.raises(ValueError, match="loss must be 'squared_error' or 'poisson', got 'gamma'"):
        cj.regressor(loss="gamma")
