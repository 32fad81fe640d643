"""Ordinary tables on which an estimator could be sure and wrong."""

import numpy as np
import pytest
from scipy import sparse

import ctw_jax as cj
from ctw_jax.estimators import CTWClassifier, CTWRegressor

from helpers import has_outliers

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(6000, 3)), RNG.normal(size=6000)


@pytest.mark.parametrize(("count", "copies", "most"), [(500, 2, 1.1), (500, 5, 1.1), (40, 5, 1.4)])
def test_copies_of_a_row_do_not_make_fit_learn_the_noise(count, copies, most):
    y, rows = X[:, 0] + NOISE, np.arange(count * copies) % count
    assert np.mean((CTWRegressor().fit(X[rows], y[rows]).predict(X[500:]) - y[500:]) ** 2) < most


def test_a_short_catalogue_is_learned_by_heart():
    products = RNG.integers(40, size=2000)
    model = CTWRegressor().fit(X[products], NOISE[products])
    assert model.score(X[:40], NOISE[:40]) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_small_table_of_noise_gives_about_the_base_rate(seed):
    y = np.random.default_rng(seed).random(6000) < 0.3
    model = CTWClassifier().fit(X[:100], y[:100])
    given = model.predict_proba(X[100:])[np.arange(5900), y[100:].astype(int)]
    assert -np.log(given).mean() < -1.1 * (0.3 * np.log(0.3) + 0.7 * np.log(0.7))


def test_a_sum_of_skewed_columns_is_found_in_a_small_table():
    x = np.exp(X)
    model = CTWRegressor().fit(x[:200], x[:200].sum(axis=1))
    assert model.score(x[200:400], x[200:400].sum(axis=1)) > 0.999
    found = model.explain()
    assert found.loss < 1e-3 * found.baseline_loss


def test_sparse_amounts_are_learned_nearly_as_a_ridge_learns_them():
    x = sparse.random(6000, 200, 0.03, "csr", random_state=0)
    x.data = np.random.default_rng(0).lognormal(0, 1.5, x.nnz)
    y = x @ NOISE[:200] + 0.3 * NOISE
    assert np.std(CTWRegressor().fit(x[:4000], y[:4000]).predict(x[4000:]) - y[4000:]) < 1


@pytest.mark.parametrize("loss", ["squared_error", "poisson"])
@pytest.mark.parametrize("count", [2, 120])
def test_large_targets_that_recur_are_in_the_total(loss, count):
    y = np.where(np.arange(6000) < count, 1000, np.abs(NOISE))
    model = CTWRegressor(loss=loss).fit(X, y)
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.02)
    assert model.state_.wild == 0


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_lone_target_is_left_out_named_and_counted_once(method):
    y, weights = X[:, 0] + NOISE, np.arange(6000) != 7
    y[4321] = 1e6
    with pytest.warns(cj.BadInputWarning, match="y has 1000000 in row 4321, far beyond"):
        model = getattr(CTWRegressor(), method)(X, y, sample_weight=weights)
    assert model.state_.wild == 1
    assert np.std(model.predict(X) - X[:, 0]) < 0.3


@has_outliers
def test_totals_of_rare_amounts_are_right_after_each_batch():
    rng, model = np.random.default_rng(0), CTWRegressor()
    y = rng.gamma(4, 5, 6000) * (rng.random(6000) < 0.01)
    for end in range(500, 6001, 500):
        model.partial_fit(np.exp(X[end - 500 : end]), y[end - 500 : end])
        assert end < 4000 or 1 / 1.4 < model.predict(np.exp(X)).mean() / y[:end].mean() < 1.4


def test_a_heavy_row_is_no_outlier():
    weights = np.where(np.arange(60) == 0, 1000, 1)
    assert CTWRegressor().fit(X[:60], NOISE[:60], sample_weight=weights).state_.wild == 0


def test_a_row_with_no_exposure_is_left_out():
    years = np.where(np.arange(6000) == 5, 0, 0.5)
    claims = np.random.default_rng(0).poisson(years)
    with np.errstate(invalid="ignore"):
        model = CTWRegressor(loss="poisson").fit(X, claims / years, sample_weight=years)
    assert years @ model.predict(X) == pytest.approx(claims.sum(), rel=0.01)


def test_late_frauds_that_come_one_by_one_do_not_lift_all_scores():
    y = X[:, 0] + NOISE > 2.5
    model = CTWClassifier().partial_fit(X[:2000], y[:2000], classes=[False, True])
    for day in np.arange(2000, 3500).reshape(3, 500):
        model.predict_proba(X[day])
        for i in day[np.argsort(y[day], kind="stable")]:
            model.partial_fit(X[i : i + 1], y[i : i + 1])
        assert model.predict_proba(X)[:, 1].mean() < 1.6 * y.mean()


@has_outliers
def test_only_the_target_of_the_row_that_was_just_predicted_is_prompt():
    y = NOISE[:400].cumsum()
    prompt, late = (CTWRegressor().partial_fit(X[:1], y[:1]) for _ in range(2))
    for i in range(1, 399):
        prompt.predict(X[i : i + 1])
        late.predict(X[i + 1 : i + 2])
        for model in (prompt, late):
            model.partial_fit(X[i : i + 1], y[i : i + 1])
    assert sum(prompt.explain().carry) > 0.5
    assert late.explain().carry == (0, 0)
