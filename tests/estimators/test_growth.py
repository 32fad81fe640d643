"""An estimator takes on keys and classes, and its tables grow, with nothing lost."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from ctw_jax.estimators import CTWClassifier, CTWRegressor, classes, dicts
from ctw_jax.estimators.live import LiveState
from ctw_jax.models import growth

import shared_models
from serving import EVENTS, NOISE, RENTS, ROWS, SIZES, TOWNS, error, served

RNG = np.random.default_rng(1)
FLOORS = RNG.normal(size=ROWS)
NEW_CELLS = {
    "a number": (FLOORS.tolist(), 2 * FLOORS),
    "a category": (np.where(FLOORS > 0, "up", "down").tolist(), 2 * np.sign(FLOORS)),
    "a path": ([{"level": own} for own in FLOORS.tolist()], 2 * FLOORS),
    "a flag that comes only when true": ([own > 0 or None for own in FLOORS], 3.0 * (FLOORS > 0)),
    "a text": (
        [f"{('low', 'high')[int(own > 0)]} flat {k}" for k, own in enumerate(FLOORS)],
        2 * np.sign(FLOORS),
    ),
}


@pytest.fixture(scope="module")
def taught():
    return served(CTWRegressor(), EVENTS[:300], RENTS[:300])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:y has")
@pytest.mark.parametrize("kind", NEW_CELLS)
def test_a_later_key_is_ignored_by_predict_and_learned_by_partial_fit(taught, kind):
    cells, effects = NEW_CELLS[kind]
    events = [event | {"new": cell} for event, cell in zip(EVENTS, cells, strict=True)]
    model, y = copy.deepcopy(taught), RENTS + effects
    np.testing.assert_array_equal(model.predict(events), model.predict(EVENTS))
    served(model, events[300:1000], y[300:1000])
    assert error(model, events[1000:], y[1000:]) < 0.5  # The noise is 0.3, and the effect 1.5 or 2.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:y has")
def test_an_old_model_learns_a_bend_in_a_new_key_as_soon_as_a_new_model_does():
    old = CTWRegressor().partial_fit(EVENTS[0], RENTS[0]).partial_fit(EVENTS * 15, RENTS * 15)
    events = [event | {"new": own} for event, own in zip(EVENTS, FLOORS.tolist(), strict=True)]
    y = RENTS + 2 * np.cos(2 * FLOORS)
    models = (served(own, events[:800], y[:800]) for own in (old, CTWRegressor()))
    ours, anew = (error(model, events[800:], y[800:]) for model in models)
    assert ours < 1.25 * anew


@pytest.mark.slow
def test_nothing_is_lost_as_the_keys_outgrow_the_room(taught):
    model = copy.deepcopy(taught)
    many = {f"n{k}": 1.0 for k in range(20)} | {f"c{k}": "a" for k in range(9)}
    expected = copy.deepcopy(taught).partial_fit(EVENTS[300], RENTS[300]).predict(EVENTS)
    model.partial_fit(EVENTS[300] | many, RENTS[300])
    assert model.state_.layout.room.numbers > taught.state_.layout.room.numbers
    np.testing.assert_allclose(model.predict(EVENTS), expected, atol=0.05)


@pytest.mark.slow
def test_a_state_predicts_the_same_in_a_larger_layout():
    x = np.column_stack([RNG.integers(0, 50, ROWS), SIZES, FLOORS])
    model = shared_models.BANDED
    state = model.run(x, x[:, 0] % 3 + np.abs(SIZES) + FLOORS + NOISE).state
    wider = growth.grown(state, model._layout(8))
    padded = np.column_stack([x, np.full((ROWS, 5), np.nan)])
    for method in (model.predict, model.predict_quantiles):
        np.testing.assert_allclose(method(wider, padded), method(state, x), atol=1e-5)


@pytest.mark.slow
def test_tables_grow_with_use_and_keep_what_they_held(taught, monkeypatch):
    monkeypatch.setattr(LiveState, "learn", lambda *_, **__: np.zeros(0, bool))
    model, sizes = copy.deepcopy(taught), []
    for count in (1100, 30_000):
        strangers = [{"town": f"t{k}", "note": f"word{k} word{-k}"} for k in range(count)]
        model.partial_fit(strangers, np.zeros(count))
        np.testing.assert_allclose(model.predict(EVENTS[:300]), taught.predict(EVENTS[:300]))
        sizes.append(len(model.state_.parts().terms["words"].table))
    assert len(taught.state_.parts().terms["words"].table) < sizes[0] < sizes[1]


def test_a_small_model_has_a_small_pickle(taught):
    assert len(pickle.dumps(taught)) < 2e6


def test_models_share_their_programs_whatever_their_first_events_lack():
    firsts = [EVENTS[0], {"size": 1.0}, {"town": "Bath", "size": None}, {"note": "two words"}]
    models = [served(CTWRegressor(), [first, *EVENTS[:3]], RENTS[:4]) for first in firsts]
    assert len({model._live._plan for model in models}) == 1


def test_a_frame_with_other_columns_is_still_an_error(taught):
    with pytest.raises(ValueError, match="unseen at fit time"):
        taught.predict(pd.DataFrame(EVENTS[:2]).assign(new=1))


def test_too_many_keys_are_refused_and_nothing_is_lost(taught):
    model = copy.deepcopy(taught)
    with pytest.raises(ValueError, match="at most 1,000"):
        model.partial_fit({f"key{k}": 1 for k in range(dicts.MOST_KEYS)}, 0.0)
    assert model.n_features_in_ == 3
    np.testing.assert_array_equal(model.predict(EVENTS), taught.predict(EVENTS))


@pytest.mark.slow
@pytest.mark.parametrize("first", [["York"], ["York", "Hull"], ["Bath", "Hull"]], ids=str)
def test_a_later_class_is_taken_on_in_its_sorted_place(first):
    early = [k for k in range(300) if TOWNS[k] in first]
    model = served(CTWClassifier(), [EVENTS[k] for k in early], [TOWNS[k] for k in early])
    assert model.classes_.tolist() == sorted(first)
    assert model.predict_proba(EVENTS).shape == (ROWS, len(first))

    new = [k for k in range(300, ROWS) if TOWNS[k] not in first]
    model.partial_fit(EVENTS[new[0]], TOWNS[new[0]], classes=set(TOWNS))
    assert model.classes_.tolist() == ["Bath", "Hull", "York"]
    if len(first) > 1:
        assert model.score([EVENTS[k] for k in early], [TOWNS[k] for k in early]) == 1
    assert served(model, EVENTS[300:500], TOWNS[300:500]).score(EVENTS[500:], TOWNS[500:]) == 1


@pytest.mark.parametrize(
    ("y", "message"),
    [([f"town{k}" for k in range(classes.MOST_CLASSES)], "only up to 100"), ([7], "all be text")],
)
def test_classes_that_cannot_be_taken_on_are_refused(y, message):
    model = served(CTWClassifier(), EVENTS[:20], ["Bath", "York"] * 10)
    expected = model.predict_proba(EVENTS[0])
    with pytest.raises(ValueError, match=message):
        model.partial_fit(EVENTS[:1], y[:1], classes=y)
    np.testing.assert_array_equal(model.predict_proba(EVENTS[0]), expected)


@pytest.mark.slow
def test_the_importances_are_those_of_the_columns(taught):
    found = dict(zip(taught.feature_names_in_, taught.feature_importances_, strict=True))
    # Two rows differ by 1.13 in their sizes' effect, and by 2 * 4 / 9 in their towns'.
    assert found == pytest.approx({"size": 0.56, "town": 0.44, "note": 0}, abs=0.06)
    assert not hasattr(CTWRegressor(), "feature_importances_")


@pytest.mark.parametrize("nothing", [0, False, True])
def test_a_key_that_begins_with_a_flag_may_turn_out_to_be_text(nothing):
    coupons = [nothing, nothing, "SPRING", "STAFF"] * 75
    discounts = [0.0, 0.0, 5.0, 20.0] * 75
    model = CTWRegressor()
    for k in [0, *np.random.default_rng(0).permutation(300)]:
        model.partial_fit({"coupon": coupons[k]}, discounts[k])
    predictions = [model.predict({"coupon": coupon}).item() for coupon in coupons[1:4]]
    assert predictions == pytest.approx(discounts[1:4], abs=1)
