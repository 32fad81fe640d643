"""Labels that come late and together."""

import jax
import numpy as np
import pytest

import ctw_jax as cj

from helpers import assert_close, assert_same
from shared_models import BINARY, PLAIN

RNG, DAYS, DAY = np.random.default_rng(0), 12, 2000
X = RNG.normal(size=(DAYS, DAY, 5))
CHANCES = 1 / (1 + np.exp(4.9 - X[..., 0] - 0.7 * X[..., 1] - 0.8 * X[..., 2] * (X[..., 3] > 0)))
FRAUDS = RNG.random((DAYS, DAY)) < CHANCES
NOISE = RNG.normal(size=(DAYS, DAY))


def nightly(model, y, order):
    """Predicts each day, and then learns it in the order of the keys `order`."""
    state, predictions = model.init(5), []
    for x, targets, keys in zip(X, y, order, strict=True):
        predictions.append(model.predict(state, x))
        rows = np.argsort(keys, kind="stable")
        state = model.update(state, x[rows], targets[rows])
    return state, np.array(predictions)


def log_loss(shares):
    return -np.log(np.where(FRAUDS, shares, 1 - shares))[2:].mean()


@pytest.mark.parametrize("order", [FRAUDS, ~FRAUDS], ids=["frauds last", "frauds first"])
def test_the_order_of_a_days_frauds_hardly_matters(order):
    mixed, ordered = (log_loss(nightly(BINARY, FRAUDS, keys)[1][..., 1]) for keys in (NOISE, order))
    assert ordered == pytest.approx(mixed, rel=0.05)
    best, constant = log_loss(CHANCES), log_loss(FRAUDS.mean())
    assert ordered < (best + constant) / 2


def test_a_day_that_is_sorted_by_its_amounts_does_no_harm():
    y = X[..., 0] + NOISE
    _, predictions = nightly(PLAIN, y, y)
    assert np.square(predictions - y)[2:].mean() < 1.05 * NOISE.var()


def test_forty_frauds_together_do_not_double_the_scores():
    before, _ = nightly(BINARY, FRAUDS, NOISE)
    after = BINARY.update(before, X[FRAUDS][:40], np.ones(40))
    old, new = (BINARY.predict(state, X[-1])[:, 1].mean() for state in (before, after))
    assert old < new < 2 * old


@pytest.mark.parametrize("order", [(False, True), (True, False)], ids=["frauds last", "first"])
def test_days_that_come_class_by_class_do_not_swing_the_scores(order):
    """A model that keeps no row cannot be exact on them, but it must not be several times off."""
    state, factors = BINARY.init(5), []
    for x, frauds in zip(X, FRAUDS, strict=True):
        for label in order:
            state = BINARY.update(state, x[frauds == label], frauds[frauds == label])
        shares = np.asarray(BINARY.predict(state, X[-1]))[:, 1]
        factors.append(shares.mean() / CHANCES[-1].mean())
    assert np.abs(np.log(factors)).max() < np.log(2)
    assert np.corrcoef(shares, CHANCES[-1])[0, 1] > 0.8


def test_a_level_that_moves_is_still_followed_from_block_to_block():
    model, y = PLAIN, NOISE[0].cumsum()[:1920].reshape(-1, 24)
    state, errors = model.init(5), []
    for x, targets in zip(X[0, :1920].reshape(-1, 24, 5), y, strict=True):
        errors.append(model.predict(state, x) - targets)
        state = model.update(state, x, targets)
    naive = y[10:] - y[9:-1, -1:]
    assert np.abs(errors[10:]).mean() < 1.3 * np.abs(naive).mean()


def test_a_batch_may_have_one_row_or_none():
    x, y = X[0, :100], NOISE[0, :100]
    state = PLAIN.run(x, y).state
    assert_same(PLAIN.update(state, x[:1], y[:1]), PLAIN.update(state, x[0], y[0]))
    assert_same(PLAIN.update(state, x[:0], y[:0]), state)


@pytest.mark.slow
def test_a_batch_is_the_same_under_jit():
    model, x, y = cj.regressor(trees=2, depth=3), X[0, :100], NOISE[0, :100]
    state = model.run(x, y).state
    traced = jax.jit(model.update)(state, x, y)
    assert_close(model.predict(traced, x), model.predict(model.update(state, x, y), x), 1e-3)


@pytest.mark.slow
def test_small_days_that_come_class_by_class_favour_no_class():
    """Ten frauds alone are beyond all chance, and the rest of their day is not."""
    rng, state = np.random.default_rng(1), BINARY.init(5)
    chances, factors = np.minimum(2.5 * CHANCES.reshape(-1, 300), 1), []
    for x, own in zip(X.reshape(-1, 300, 5), chances, strict=True):
        factors.append(BINARY.predict(state, x)[:, 1].mean() / own.mean())
        frauds = rng.random(300) < own
        for label in (False, True):
            state = BINARY.update(state, x[frauds == label], frauds[frauds == label])
    assert np.mean(factors[20:]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_rare_class_is_learned_as_well_from_late_rows_as_from_prompt_ones():
    x, y = X[:6].reshape(-1, 5), FRAUDS[:6].ravel()
    late = BINARY.init(5)
    for row, label in zip(x, y, strict=True):
        late = BINARY.update(late, row, label, late=True, donate=True)
    states = late, BINARY.run(x, y).state
    shares, prompt = (np.asarray(BINARY.predict(state, X[-1]))[:, 1] for state in states)
    assert shares.mean() == pytest.approx(CHANCES[-1].mean(), rel=0.2)
    assert np.std(shares - CHANCES[-1]) < 1.25 * np.std(prompt - CHANCES[-1])
