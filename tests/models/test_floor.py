"""On any stream, a model's loss is within the bound of docs/algorithms.md of the baseline's."""

import numpy as np
import pytest

import ctw_jax as cj

from helpers import has_outliers
from shared_models import BINARY, COUNTS, PLAIN, SEVERAL

pytestmark = has_outliers
ROWS, BATCH = 3000, 20
MODELS = {"squared": PLAIN, "poisson": COUNTS, "two classes": BINARY, "five classes": SEVERAL}
each_loss = pytest.mark.parametrize("name", MODELS)


def baselines(name, y, batch=1):
    """The running mean, or KT's base rate, as it stood before each row's batch."""
    classes = MODELS[name].target.classes
    outcomes = np.eye(classes)[y.astype(int)] if classes else y[:, None]
    seen = np.arange(len(y)) // batch * batch
    totals = np.vstack([0 * outcomes[0], outcomes.cumsum(axis=0)])[seen]
    if classes:
        return (totals + 0.5) / (seen[:, None] + classes / 2)
    return totals[:, 0] / np.maximum(seen, 1)


def losses(name, predictions, y):
    predictions = np.asarray(predictions, float)
    if name == "squared":
        return (predictions - y) ** 2
    if name == "poisson":
        means = np.maximum(predictions, np.finfo(np.float32).tiny)
        return 2 * (y * np.log(np.maximum(y, 1e-300) / means) - y + means)
    return -np.log(predictions[np.arange(len(y)), y.astype(int)])


def assert_within_bound(name, predictions, y, batch=1):
    """The bound holds after every round, and not only after the last."""
    excess = losses(name, predictions, y) - losses(name, baselines(name, y, batch), y)
    excess = excess.reshape(-1, batch).sum(axis=1)
    low, high = (own.accumulate(y)[batch - 1 :: batch] for own in (np.minimum, np.maximum))
    endowments = {"squared": (high - low) ** 2 / 4, "poisson": 28 * high}.get(name, 14)
    logs = 1 + np.log(np.arange(1, len(excess) + 1))
    worst_round = np.maximum.accumulate(np.maximum(excess, 0))
    assert (
        excess.cumsum() <= endowments * (1 + (batch + 1) * logs) + 4.5 * logs * worst_round
    ).all()


def hostile(name, seed):
    """Stretches of every length, in which the signal flips, vanishes, spikes or changes size."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(rng.choice([1, 3, 30]), (ROWS, 5))
    stretch = (rng.random(ROWS) < 10 ** rng.uniform(-2.5, -0.5)).cumsum()
    slopes, levels = rng.choice([-3, 0, 3], (2, ROWS + 1))[:, stretch]
    sizes = 10 ** rng.uniform(0, rng.choice([0, 3]), ROWS + 1)[stretch]
    signal = slopes * np.tanh(x[:, 0]) + levels * (seed % 2) + rng.normal(size=ROWS)
    if classes := MODELS[name].target.classes:
        return x, 1.0 * np.digitize(signal, np.linspace(-3, 3, classes + 1)[1:-1])
    y = sizes * signal * np.where(rng.random(ROWS) < rng.choice([0, 0.01]), 100, 1)
    return x, np.maximum(y, 0) if name == "poisson" else y


@each_loss
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_holds_on_hostile_streams(name, seed):
    x, y = hostile(name, seed)
    assert_within_bound(name, MODELS[name].run(x, y).predictions, y)


@each_loss
@pytest.mark.parametrize("batch", [1, pytest.param(BATCH, marks=pytest.mark.slow)])
def test_it_holds_against_one_who_picks_the_worst_target_for_each_prediction(name, batch):
    model, x = MODELS[name], np.random.default_rng(0).normal(size=(ROWS, 5))
    choices = np.arange(model.target.classes or 2, dtype=float)
    state, predictions, y = model.init(5), [], np.zeros(ROWS)
    for rows in np.arange(ROWS).reshape(-1, batch):
        predictions.append(served := np.asarray(model.predict(state, x[rows])))
        usual = baselines(name, y[: rows[-1] + 1], batch)[rows]
        targets = np.repeat(choices[:, None], batch, axis=1)
        harm = [losses(name, served, own) - losses(name, usual, own) for own in targets]
        y[rows] = choices[np.argmax(harm, axis=0)] if rows[0] else 1
        state = model.update(state, x[rows], y[rows])
    assert_within_bound(name, np.concatenate(predictions), y, batch)


@each_loss
def test_explain_gives_the_recent_losses(name):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 5))
    y = np.digitize(x[:, 0] + rng.normal(0, 0.5, ROWS), [0, 1][: 1 + (name != "two classes")]) * 1.0
    result = MODELS[name].run(x, y)
    found = cj.explain(result.state)
    recent = [
        losses(name, own, y)[-1500:].mean() for own in (result.predictions, baselines(name, y))
    ]
    assert [found.loss, found.baseline_loss] == pytest.approx(recent, rel=0.1)
    assert "no better" not in str(found)


def test_explain_says_so_when_the_model_is_no_better_than_the_constant():
    noise = np.random.default_rng(0).normal(size=(ROWS, 6))
    assert "no better than the constant" in str(
        cj.explain(PLAIN.run(noise[:, 1:], noise[:, 0]).state)
    )


def test_a_signal_that_comes_after_long_noise_is_served():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2 * ROWS, 5)), rng.normal(size=2 * ROWS)
    y = noise + 2 * x[:, 0] * (np.arange(2 * ROWS) >= ROWS)
    assert np.square(PLAIN.run(x, y).predictions - y)[ROWS + 300 :].mean() < 1.1


def test_one_bad_batch_does_not_shut_a_good_model_out_for_long():
    rng = np.random.default_rng(0)
    x, state = rng.normal(size=(20, 500, 5)), PLAIN.init(5)
    y = 5 * x[..., 0] + rng.normal(size=(20, 500))
    x[2] *= -3
    for rows, targets in zip(x[:-1], y[:-1], strict=True):
        state = PLAIN.update(state, rows, targets)
    assert np.square(PLAIN.predict(state, x[-1]) - y[-1]).mean() < 0.2 * y.var()


def test_a_typo_does_not_make_noise_look_learned():
    noise = np.random.default_rng(0).normal(size=(ROWS, 6))
    noise[500, 0] = 1e5
    assert cj.explain(PLAIN.run(noise[:, 1:], noise[:, 0]).state).baseline_loss < 1.1


def test_a_good_model_is_served_whole_after_its_first_batch():
    x = np.random.default_rng(0).uniform(size=(ROWS, 5))
    state = PLAIN.update(PLAIN.init(5), x, x[:, 0])
    assert PLAIN.predict(state, [1, 0.5, 0.5, 0.5, 0.5]) == pytest.approx(1, abs=0.05)


def test_a_first_batch_is_no_verdict_on_a_model():
    x = np.random.default_rng(0).normal(size=(1000, 3))
    found = cj.explain(PLAIN.update(PLAIN.init(3), x, x[:, 0]))
    assert np.isnan([found.loss, found.baseline_loss]).all()
    assert "no new rows yet" in str(found)
    assert "no better" not in str(found)
