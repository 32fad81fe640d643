import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

from ctw_jax.estimators import CTWClassifier, CTWRegressor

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


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [CTWRegressor(), CTWClassifier()], ids=repr)
def test_scikit_learns_checks(estimator):
    statuses = [result["status"] for result in check_estimator(estimator)]
    assert statuses.count("passed") > 40


def test_text_times_and_gaps_are_learned_from():
    gappy = HOUSES[:1500].mask(RNG.random((1500, 3)) < 0.02)
    fitted = pickle.loads(pickle.dumps(CTWRegressor().fit(gappy, PRICES[:1500])))
    errors = fitted.predict(HOUSES[1500:]) - PRICES[1500:]
    assert np.abs(errors).mean() < 1.25 * np.abs(NOISE).mean()
    found = fitted.explain()
    assert found.slopes[0, found.names.index("rooms")] == pytest.approx(3, rel=0.1)
    assert "town=Bath" in found.names


def test_batches_of_any_size_teach_the_same():
    start = CTWRegressor().partial_fit(HOUSES[:100], PRICES[:100])
    whole = pickle.loads(pickle.dumps(start)).partial_fit(HOUSES[100:400], PRICES[100:400])
    for rows in (slice(100, 101), slice(101, 170), slice(170, 400)):
        start.partial_fit(HOUSES[rows], PRICES[rows])
    np.testing.assert_array_equal(start.predict(HOUSES), whole.predict(HOUSES))
    assert start.state_.skipped == 0


def test_a_new_category_is_first_missing_and_then_learned():
    model, hull = CTWRegressor().fit(HOUSES, PRICES), HOUSES.assign(town="Hull")
    prices = PRICES - HOUSES.town.map(RENTS).to_numpy() + 60
    assert np.mean(model.predict(hull) - prices) == pytest.approx(20 - 60, abs=3)
    later, order = pd.concat([HOUSES, hull]), RNG.permutation(2 * ROWS)[:1000]
    model.partial_fit(later.iloc[order], np.concatenate([PRICES, prices])[order])
    assert np.abs(model.predict(hull) - prices).mean() < 1.25 * np.abs(NOISE).mean()


def test_more_categories_than_flags_still_count():
    shops, means = RNG.integers(0, 100, ROWS), 10 * RNG.normal(size=100)
    rows = [[f"shop {k}", 0.5] for k in shops]
    model = CTWRegressor().fit(rows, means[shops] + NOISE)
    assert np.abs(model.predict(rows) - means[shops]).mean() < 1


def test_a_table_sorted_by_any_labels_is_classified():
    labels = np.array(["cheap", "fair", "dear"])[np.digitize(PRICES - 1e9, [28, 38])]
    order = np.argsort(labels[:1500])
    model = CTWClassifier().fit(HOUSES.iloc[order], labels[order])
    assert list(model.classes_) == ["cheap", "dear", "fair"]
    assert model.score(HOUSES[1500:], labels[1500:]) > 0.9


def test_a_refused_batch_names_its_cause_and_teaches_nothing():
    model = CTWClassifier().partial_fit(HOUSES[:50], NOISE[:50] > 0, classes=[False, True])
    before = model.predict_proba(HOUSES)
    with pytest.raises(ValueError, match="column 'rooms' had only numbers"):
        model.partial_fit(HOUSES[:2].assign(rooms="two"), [True, True])
    with pytest.raises(ValueError, match="y has the label 2"):
        model.partial_fit(HOUSES[:2], [1, 2])
    with pytest.raises(ValueError, match="feature names should match"):
        model.partial_fit(HOUSES[["rooms", "town", "built"]], NOISE > 0)
    np.testing.assert_array_equal(model.predict_proba(HOUSES), before)
