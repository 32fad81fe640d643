"""Targets of one kind that come apart from the rest, and real changes that look like that."""

import numpy as np
import pytest

from helpers import has_outliers
from shared_models import BINARY, COUNTS, PLAIN, SEVERAL

pytestmark = pytest.mark.slow
RNG, DAYS, DAY = np.random.default_rng(0), 21, 400
X = RNG.normal(size=(DAYS, DAY, 5))
CHANCES = 1 / (1 + np.exp(3.3 - X[..., 0]))
EVENTS = RNG.random((DAYS, DAY)) < CHANCES
KINDS = {
    "frauds": (BINARY, 1.0 * EVENTS),
    "claims": (PLAIN, EVENTS * RNG.gamma(2, 50, EVENTS.shape)),
    "fees": (PLAIN, EVENTS * RNG.normal(100, 1, EVENTS.shape)),
    "poisson": (COUNTS, EVENTS * RNG.gamma(2, 50, EVENTS.shape)),
}


def mean_score(model, state):
    scores = np.asarray(model.predict(state, X[-3:].reshape(-1, 5)))
    return scores.mean() if scores.ndim == 1 else scores[:, 1].mean()


def batches(days, way):
    """The places of the rows of each batch, among those of so many `days`."""
    rest = [np.flatnonzero(~EVENTS[day]) + day * DAY for day in days]
    events = np.flatnonzero(EVENTS[days]) + days[0] * DAY
    return {
        "events last": [*rest, events],
        "events first": [events, *rest],
        "hourly": [*np.array_split(np.concatenate(rest), 24), events],
        "events one by one": [*rest, *events[:, None]],
    }[way]


def factors(name, way, period=1):
    """The mean score over the mean of the targets so far, after each `period` of days."""
    (model, y), found = KINDS[name], []
    state = model.init(5)
    for days in np.arange(DAYS).reshape(-1, period):
        for rows in batches(days, way):
            state = model.update(state, X.reshape(-1, 5)[rows], y.ravel()[rows], late=True)
        found.append(mean_score(model, state) / y[: days[-1] + 1].mean())
    return np.array(found)


@has_outliers
@pytest.mark.parametrize("way", ["events last", "events first", "hourly"])
@pytest.mark.parametrize("name", KINDS)
def test_totals_are_right_if_each_days_events_come_apart(name, way):
    found = factors(name, way)
    assert np.abs(np.log(found)).max() < np.log(2.5)
    assert found[10:].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("name", KINDS)
def test_a_weeks_events_may_come_together(name):
    assert np.abs(np.log(factors(name, "events last", period=7))).max() < np.log(2.5)


@pytest.mark.parametrize("name", ["frauds", "claims"])
def test_events_may_come_one_by_one_beside_batches_of_the_rest(name):
    assert factors(name, "events one by one")[10:].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("model", "classes"), [(BINARY, 2), (SEVERAL, 5)])
def test_classes_that_are_equally_common_may_come_in_turn(model, classes):
    state = model.init(5)
    for x in X[:10]:
        y = np.argmax(x[:, :classes] + RNG.normal(size=(DAY, classes)), axis=1)
        for label in range(classes):
            state = model.update(state, x[y == label], y[y == label])
    shares = np.asarray(model.predict(state, X[-1]))
    np.testing.assert_allclose(shares.mean(axis=0), 1 / classes, rtol=0.25)


@pytest.mark.parametrize("late_class", [0, 1])
def test_scores_are_right_if_only_one_class_comes_late(late_class):
    state, scores = BINARY.update(BINARY.init(5), X[0], EVENTS[0]), []
    for x, y in zip(X[1:], EVENTS[1:], strict=True):
        for row, label in zip(x, y, strict=True):
            state = BINARY.update(state, row, label, late=label == late_class)
        scores.append(mean_score(BINARY, state))
    assert np.mean(scores[10:]) == pytest.approx(EVENTS.mean(), rel=0.2)


@has_outliers
def test_spells_of_rain_in_batches_of_any_size_are_not_taken_for_sorted():
    rng, state, totals = np.random.default_rng(0), PLAIN.init(5), []
    for hour in range(600):
        is_wet, x = hour % 50 >= 38, rng.normal(size=(rng.integers(2, 40), 5))
        y = is_wet * rng.gamma(8, 1, len(x))
        if hour % 50 >= 42:
            totals.append([PLAIN.predict(state, x).sum(), y.sum()])
        state = PLAIN.update(state, x, y)
    predicted, actual = np.sum(totals, axis=0)
    assert predicted == pytest.approx(actual, rel=0.15)


@has_outliers
@pytest.mark.parametrize("levels", [(0, 50), (50, 0)], ids=["a launch", "an end"])
def test_a_real_change_between_zero_and_a_level_is_followed_within_three_batches(levels):
    state = PLAIN.init(5)
    for day, x in enumerate(X[:13]):
        state = PLAIN.update(state, x, levels[day >= 10] * RNG.lognormal(0, 0.1, DAY))
    assert mean_score(PLAIN, state) == pytest.approx(levels[1], abs=3)
