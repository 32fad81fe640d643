"""An estimator tells late targets from prompt ones, and has its floor under what it served."""

import copy
import pickle

import numpy as np
import pytest
from river import evaluate, metrics, preprocessing
from scipy import signal

from ctw_jax.estimators import CTWRegressor
from ctw_jax.river import Classifier, Regressor

RNG, ROWS, DELAY = np.random.default_rng(0), 3000, 60
# This has a variance of 1. The last target leaves 0.19 of it, and one that is DELAY old all of it.
WAVES = signal.lfilter([0.19**0.5], [1, -0.9], RNG.normal(size=ROWS))
STREAMS = {
    "two events": [{"shop": shop} for shop in RNG.choice(["a", "b"], ROWS).tolist()],
    "a cycle": [{"shop": "abc"[k % 3]} for k in range(ROWS)],
    "IDs": [{"shop": "abc"[k % 3], "id": f"e{k % 300}"} for k in range(ROWS)],
}


def river_loss(model, events, y, metric, delay=None):
    stream = zip(events, y.tolist(), strict=True)
    return evaluate.progressive_val_score(stream, model, metric, delay=delay).get()


@pytest.mark.parametrize("name", STREAMS)
def test_with_a_delay_it_is_no_worse_than_the_constant_and_says_so(name):
    model = Regressor()
    loss = river_loss(model, STREAMS[name], WAVES, metrics.MSE(), DELAY)
    assert loss < 1.15 * WAVES.var()
    assert model.explain().loss > 0.9 * model.explain().baseline_loss


def test_events_that_are_all_equal_wait_for_their_targets_one_by_one():
    model, event, errors = CTWRegressor().partial_fit({"shop": "a"}, 0.0), {"shop": "a"}, []
    for k, target in enumerate(WAVES):
        errors.append(model.predict(event).item() - target)
        if k >= DELAY:
            model.partial_fit(event, WAVES[k - DELAY])
    assert np.mean(np.square(errors)) < 1.15 * WAVES.var()
    assert model.explain().loss > 0.9 * model.explain().baseline_loss


def test_a_long_delay_does_not_shut_the_gate_on_a_good_model():
    x = RNG.normal(size=ROWS)
    events, y = [{"x": own} for own in x.tolist()], 3 * x + np.arange(ROWS) / ROWS
    model = Regressor()
    river_loss(model, events, y, metrics.MSE(), 500)
    assert np.var([model.predict_one(event) for event in events] - y) < 0.1 * y.var()


def test_nor_is_a_classifier_worse_than_the_base_rate():
    loss = river_loss(Classifier(), STREAMS["two events"], WAVES > 0, metrics.LogLoss(), DELAY)
    late_start = DELAY / ROWS * -np.log(1e-15) / 2  # River counts a class that is not known so.
    assert loss < 1.1 * np.log(2) + late_start


def test_behind_a_scaler_prompt_targets_keep_their_gain():
    events = [{"noise": value} for value in RNG.normal(size=ROWS).tolist()]
    model = preprocessing.StandardScaler() | Regressor()
    assert river_loss(model, events, WAVES, metrics.MSE()) < 0.25


def test_behind_a_scaler_late_targets_are_late_whatever_was_learned_before():
    events = [{"noise": value} for value in RNG.normal(size=ROWS).tolist()]
    model = preprocessing.StandardScaler() | Regressor()
    for event, y in zip(events[:DELAY], WAVES.tolist(), strict=False):
        model.learn_one(event, y)
    for delay in (DELAY, DELAY + 1):
        loss = river_loss(copy.deepcopy(model), events, WAVES, metrics.MSE(), delay)
        assert loss < 1.15 * WAVES.var()


def test_stray_predictions_and_restarts_do_not_cost_that_gain():
    events = STREAMS["two events"]
    model, errors = CTWRegressor().partial_fit(events[0], 0.0), []
    for k, (event, y) in enumerate(zip(events, WAVES, strict=True)):
        for stray in events[: 10 * (k % 200 == 0)]:
            model.predict(stray)
        errors.append(model.predict(event)[0] - y)
        model = model if k % 500 else pickle.loads(pickle.dumps(model))
        model.partial_fit(event, y)
    assert np.mean(np.square(errors)) < 0.25


def test_a_restart_between_a_prediction_and_its_target_changes_nothing():
    events = STREAMS["IDs"]
    stays, restarts = (CTWRegressor().partial_fit(events[0], 0.0) for _ in range(2))
    for event, y in zip(events[:30], WAVES, strict=False):
        assert stays.predict(event) == restarts.predict(event)
        stays.partial_fit(event, y)
        restarts = pickle.loads(pickle.dumps(restarts)).partial_fit(event, y)


def test_a_model_that_had_prompt_targets_stops_leaning_on_them_once_they_come_late():
    model = Regressor()
    river_loss(model, STREAMS["IDs"], WAVES, metrics.MSE())
    assert sum(model.explain().carry) > 0.8
    river_loss(model, STREAMS["IDs"][:1000], WAVES[:1000], metrics.MSE(), DELAY)
    assert abs(sum(model.explain().carry)) < 0.1
