"""The estimators behave as scikit-learn's do. test_columns.py has their reading of frames."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from ctw_jax import BadInputWarning
from ctw_jax.estimators import CTWClassifier, CTWRegressor, fitting

from helpers import has_outliers

RNG, ROWS = np.random.default_rng(0), 2000
RENTS = {"Bath": 30.0, "Leeds": 10.0, "York": 20.0}
HOUSES = pd.DataFrame(
    {
        "town": RNG.choice(list(RENTS), ROWS),
        "rooms": pd.array(RNG.integers(1, 6, ROWS), "Int64"),
        "built": pd.Timestamp("2000") + pd.to_timedelta(RNG.integers(0, 7000, ROWS), "D"),
    }
)
NOISE = RNG.normal(size=ROWS)
PRICES = (
    1e9 + HOUSES.town.map(RENTS) + 3 * HOUSES.rooms + (HOUSES.built.dt.year - 2000) / 2 + NOISE
).to_numpy(float)


# scikit-learn's own SGD is excused from these, as a weight of 2 is not a row that comes twice.
EXCUSED = {f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [CTWRegressor(), CTWClassifier()], ids=repr)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert {name: error for name, error in failed.items() if name not in EXCUSED} == {}
    assert [result["status"] for result in results].count("passed") > 50


def test_text_times_and_gaps_are_learned_from():
    gappy = HOUSES[:1500].mask(RNG.random((1500, 3)) < 0.02)
    fitted = pickle.loads(pickle.dumps(CTWRegressor().fit(gappy, PRICES[:1500])))
    errors = fitted.predict(HOUSES[1500:]) - PRICES[1500:]
    assert np.abs(errors).mean() < 1.25 * np.abs(NOISE).mean()
    found = fitted.explain()
    assert found.slopes[0, found.names.index("rooms")] == pytest.approx(3, rel=0.1)
    effects = {label.label: label.effect for label in found.labels}
    assert effects["Bath"] - effects["Leeds"] == pytest.approx(20, rel=0.1)


def test_in_their_own_order_batches_of_any_size_teach_the_same():
    start = CTWRegressor(shuffle=False).partial_fit(HOUSES[:100], PRICES[:100])
    whole = pickle.loads(pickle.dumps(start)).partial_fit(HOUSES[100:400], PRICES[100:400])
    for rows in (slice(100, 101), slice(101, 170), slice(170, 400)):
        start.partial_fit(HOUSES[rows], PRICES[rows])
    np.testing.assert_allclose(start.predict(HOUSES), whole.predict(HOUSES), rtol=1e-14)
    assert start.state_.skipped == 0


@has_outliers
def test_a_new_category_is_first_a_usual_one_and_then_learned():
    model, hull = CTWRegressor().fit(HOUSES, PRICES), HOUSES.assign(town="Hull")
    prices = PRICES - HOUSES.town.map(RENTS).to_numpy() + 60
    assert np.mean(model.predict(hull) - prices) == pytest.approx(20 - 60, abs=3)
    later, order = pd.concat([HOUSES, hull]), RNG.permutation(2 * ROWS)[:1000]
    model.partial_fit(later.iloc[order], np.concatenate([PRICES, prices])[order])
    assert np.abs(model.predict(hull) - prices).mean() < 1.25 * np.abs(NOISE).mean()


def test_text_in_lists_is_learned_from():
    shops, means = RNG.integers(0, 100, ROWS), 10 * RNG.normal(size=100)
    rows = [[f"shop {k}", 0.5] for k in shops]
    model = CTWRegressor().fit(rows, means[shops] + NOISE)
    assert np.abs(model.predict(rows) - means[shops]).mean() < 1


@pytest.mark.slow
def test_a_table_sorted_by_any_labels_is_classified():
    labels = np.array(["cheap", "fair", "dear"])[np.digitize(PRICES - 1e9, [28, 38])]
    order = np.argsort(labels[:1500])
    model = CTWClassifier().fit(HOUSES.iloc[order], labels[order])
    assert list(model.classes_) == ["cheap", "dear", "fair"]
    assert model.score(HOUSES[1500:], labels[1500:]) > 0.9


@pytest.mark.slow
def test_a_refused_batch_names_its_cause_and_teaches_nothing():
    model = CTWClassifier().partial_fit(HOUSES[:50], NOISE[:50] > 0, classes=[False, True])
    before = model.predict_proba(HOUSES)
    with pytest.raises(ValueError, match="column 'rooms' had only numbers"):
        model.partial_fit(HOUSES[:2].assign(rooms="two"), [True, True])
    with pytest.raises(ValueError, match="y has the class 'yes' beside False"):
        model.partial_fit(HOUSES[:2], ["yes", "yes"])
    with pytest.raises(ValueError, match="feature names should match"):
        model.partial_fit(HOUSES[["rooms", "town", "built"]], NOISE > 0)
    np.testing.assert_array_equal(model.predict_proba(HOUSES), before)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2, 4, 6])
def test_a_few_rows_are_enough_for_a_line(rows):
    x = np.linspace(0, 10, rows)[:, None]
    predictions = CTWRegressor().fit(x, 3 * x[:, 0] + 4).predict([[2.5], [5], [7.5]])
    np.testing.assert_allclose(predictions, [11.5, 19, 26.5], atol=4)


def test_partial_fit_takes_a_batch_that_ends_with_its_rare_labels():
    is_rare = NOISE > 2
    order = np.argsort(is_rare)

    def mean_score(**options):
        model = CTWClassifier(**options)
        model.partial_fit(HOUSES.iloc[order], is_rare[order], classes=[False, True])
        return model.predict_proba(HOUSES)[:, 1].mean()

    assert mean_score() == pytest.approx(is_rare.mean(), rel=0.3)
    assert mean_score(shuffle=False) > 0.5  # This takes the last rows for the latest news.


def test_weights_and_masks_leave_rows_out():
    kept = np.arange(ROWS) % 3 > 0
    expected = CTWRegressor().fit(HOUSES[kept], PRICES[kept]).predict(HOUSES)
    weighted = CTWRegressor().fit(HOUSES, PRICES * kept, sample_weight=kept)
    masked = CTWRegressor().fit(HOUSES, np.ma.array(PRICES * kept, mask=~kept))
    np.testing.assert_array_equal(weighted.predict(HOUSES), expected)
    np.testing.assert_array_equal(masked.predict(HOUSES), expected)
    with pytest.raises(ValueError, match="sample_weight has -1"):
        weighted.partial_fit(HOUSES[:2], PRICES[:2], sample_weight=[1, -1])


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 5.3}], ids=str)
def test_class_weights_move_the_odds(class_weight):
    labels = np.where(NOISE > 1, "rare", "usual")  # The odds are 1 to 5.3.
    model = CTWClassifier(class_weight=class_weight).fit(HOUSES, labels)
    assert model.predict_proba(HOUSES)[:, 0].mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("cuts", [[1], pytest.param([-1, 1], marks=pytest.mark.slow)], ids=str)
def test_after_fit_the_probabilities_add_up_to_the_rows_of_each_class(cuts):
    for seed in range(3):
        classes = np.digitize(np.random.default_rng(seed).permutation(NOISE), cuts)
        totals = CTWClassifier().fit(HOUSES, classes).predict_proba(HOUSES).sum(axis=0)
        np.testing.assert_allclose(totals, np.bincount(classes), rtol=0.05)


@pytest.mark.slow
def test_quantiles_hold_their_share_of_new_rows():
    model = CTWRegressor(quantiles=(0.1, 0.9)).fit(HOUSES[:1500], PRICES[:1500])
    low, high = model.predict_quantiles(HOUSES[1500:]).T
    assert np.mean((low < PRICES[1500:]) & (PRICES[1500:] < high)) == pytest.approx(0.8, abs=0.06)


@pytest.mark.slow
def test_too_few_rows_for_quantiles_draw_a_warning():
    with pytest.warns(BadInputWarning, match="20 rows are too few for quantiles"):
        CTWRegressor(quantiles=(0.05, 0.95)).fit(HOUSES[:20], PRICES[:20])


@pytest.mark.parametrize("seed", range(3))
def test_after_fit_the_total_of_rare_claims_is_right(seed):
    rng = np.random.default_rng(seed)
    claims = (rng.random(ROWS) < 0.03) * rng.lognormal(7, 1, ROWS)
    total = CTWRegressor().fit(HOUSES, claims).predict(HOUSES).sum()
    assert total == pytest.approx(claims.sum(), rel=0.05)


@has_outliers
def test_an_outlier_does_not_count_toward_that_total():
    model = CTWRegressor().fit(HOUSES, np.where(np.arange(ROWS) == 7, 100 * PRICES, PRICES))
    assert abs(np.mean(model.predict(HOUSES) - PRICES)) < 0.1


def test_fit_with_a_memory_warns_of_the_rows_that_it_left_out_at_a_jump():
    rents = HOUSES.town.map(RENTS).to_numpy()
    y = np.where(np.arange(ROWS) < 1000, -rents, rents) + NOISE
    with pytest.warns(BadInputWarning, match="the level has jumped"):
        CTWRegressor(memory=200).fit(HOUSES, y)


@has_outliers
@pytest.mark.parametrize("seed", range(5))
def test_with_a_memory_fit_takes_the_last_rows_for_the_newest(seed):
    rents = HOUSES.town.map(RENTS).to_numpy()
    y = np.where(np.arange(ROWS) < 1000, -rents, rents) + NOISE
    model = CTWRegressor(memory=200, random_state=seed).fit(HOUSES, y)
    assert np.abs(model.predict(HOUSES) - rents).mean() < 1


@pytest.mark.parametrize("change", [{"depth": 1}, {"categorical_features": ["rooms"]}], ids=str)
def test_partial_fit_warns_of_a_parameter_that_it_cannot_follow(change):
    model = CTWRegressor().partial_fit(HOUSES[:50], PRICES[:50]).set_params(**change)
    with pytest.warns(BadInputWarning, match=f"{next(iter(change))} has changed"):
        model.partial_fit(HOUSES[:50], PRICES[:50])


def test_partial_fit_follows_a_new_memory():
    def fitted(**options):
        model = CTWRegressor().partial_fit(HOUSES[:50], PRICES[:50]).set_params(**options)
        return model.partial_fit(HOUSES, PRICES).state_.parts().clock.rows

    assert (fitted(), fitted(memory=100)) == pytest.approx((50 + ROWS, 100))


def test_the_old_model_serves_during_a_refit_and_after_one_that_fails(monkeypatch):
    model = CTWRegressor().fit(HOUSES, PRICES)
    old, served, fitted = model.predict(HOUSES[:5]), [], fitting.Fitter.fitted

    def serving_meanwhile(*arguments):
        """The new reader and the new state are both there by now, but not yet in service."""
        result = fitted(*arguments)
        with ThreadPoolExecutor() as pool:
            served.append(pool.submit(model.predict, HOUSES[:5]).result(timeout=60))
        return result

    monkeypatch.setattr(fitting.Fitter, "fitted", serving_meanwhile)
    reordered = HOUSES[["rooms", "town", "built"]]
    expected = model.fit(reordered, PRICES + 100).predict(reordered[:5])
    np.testing.assert_array_equal(served, [old])
    np.testing.assert_allclose(expected - old, 100, atol=2)
    with pytest.raises(ValueError, match="column 'size' has inf"):
        model.fit(pd.DataFrame({"size": [1, np.inf]}), [1, 2])
    np.testing.assert_array_equal(model.predict(reordered[:5]), expected)


def test_a_target_that_is_a_missing_duration_is_refused_as_nan_is():
    waits = pd.Series(pd.to_timedelta([1, None, 3], "s"))
    with pytest.raises(ValueError, match="y contains NaN"):
        CTWRegressor().fit(HOUSES[:3], waits)


@pytest.mark.slow
def test_a_default_one_hot_pipeline_works():
    pipeline = make_pipeline(OneHotEncoder(), CTWRegressor())
    rents = HOUSES.town.map(RENTS) + NOISE
    assert pipeline.fit(HOUSES[["town"]], rents).score(HOUSES[["town"]], rents) > 0.97


@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_a_model_that_is_too_large_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.delattr("ctw_jax.models.running.programs.init")
    with pytest.raises(ValueError, match="raise the limit with max_bytes"):
        CTWClassifier(max_bytes=1e8).fit(HOUSES, np.arange(ROWS) % 1000)
