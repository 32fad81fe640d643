"""No term diverges where columns are many, alike or skewed. The floor is lifted here."""

import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.models.state import ModelState

from helpers import has_outliers

pytestmark = [pytest.mark.slow, has_outliers]
COLUMNS = 500


def unfloored(model, x, y, **sparse):
    """The bettor of the floor starts with more than any prediction can use up."""
    state = model.init(x.shape[1])
    parts, one = state.parts(), np.ones((), np.float32)
    floor = parts.floor.replace(weight=one, wealth=1e9 * one, ends=np.float32([-1e9, 1e9]))
    state = ModelState(state.layout, parts.replace(floor=floor))
    return np.asarray(model.run(x, y, state, **sparse).predictions)


def log_loss(shares, y):
    return -np.log(np.where(y, shares, 1 - shares)).mean()


@pytest.mark.parametrize("seed", range(3))
def test_many_noisy_copies_of_one_signal(seed):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=3000)
    x, chances = signal[:, None] + 0.3 * rng.normal(size=(3000, COLUMNS)), 1 / (1 + np.exp(-signal))
    y = rng.random(3000) < chances
    shares = unfloored(cj.classifier(), x, y)[:, 1]
    assert log_loss(shares[1000:], y[1000:]) < 1.04 * log_loss(chances[1000:], y[1000:])
    errors = unfloored(cj.regressor(), x, signal + rng.normal(size=3000)) - signal
    assert np.square(errors[1000:]).mean() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_more_skewed_columns_than_rows(seed):
    rng = np.random.default_rng(seed)
    causes = rng.normal(size=(250, 10))
    x = np.exp(causes @ rng.normal(0, 0.7, (10, COLUMNS)) + rng.normal(size=(250, COLUMNS)))
    y = 2 * causes[:, 0] + rng.logistic(size=250) > 0
    assert log_loss(unfloored(cj.classifier(), x, y)[100:, 1], y[100:]) < np.log(2)


def amounts(rng):
    """Four of a hundred skewed amounts in each row, and a line's value on them."""
    indices = rng.random((8000, 100)).argsort(axis=1)[:, :4]
    values = rng.lognormal(0, 1.5, indices.shape)
    return indices, values, np.sum(rng.normal(size=100)[indices] * values, axis=1)


@pytest.mark.parametrize("stuck", [slice(0), slice(30, 33), slice(300, 400)], ids=str)
def test_a_line_over_sparse_and_skewed_amounts_which_were_once_a_code(stuck):
    errors = []
    for rng in map(np.random.default_rng, range(5)):
        indices, values, signal = amounts(rng)
        y = signal + 0.3 * rng.normal(size=8000)
        values[stuck, 0] = 9999
        model = cj.regressor(sparse=True)
        found = unfloored(model, np.zeros((8000, 0)), y, sparse=(indices, values))
        errors.append(np.std((found - y)[6000:]))
    assert np.median(errors) < 1.25 * 0.3
    assert max(errors) < 0.05 * y.std()


def test_one_code_among_the_amounts_of_a_batch_spoils_no_other_row():
    model, none = cj.regressor(sparse=True), np.zeros((8000, 0))
    for rng in map(np.random.default_rng, range(3)):
        indices, values, signal = amounts(rng)
        y = signal + rng.normal(size=8000)
        values[4100, 0], state, errors = 9999, model.init(0), []
        for rows in np.arange(4500).reshape(-1, 500):
            state = model.update(state, none[rows], y[rows], sparse=(indices[rows], values[rows]))
            found = model.predict(state, none[5000:], sparse=(indices[5000:], values[5000:]))
            errors.append(np.abs(found - y[5000:]).mean())
        assert errors[-1] < 1.1 * errors[-2]


def test_a_sure_miss_on_a_huge_amount_does_not_spoil_a_classifier():
    rng = np.random.default_rng(0)
    indices, values, signal = amounts(rng)
    chances = 1 / (1 + np.exp(3 - np.clip(signal / 3, -9, 9)))
    y = rng.random(8000) < chances
    values[1500:1530, 0] = 9999
    shares = unfloored(cj.classifier(sparse=True), np.zeros((8000, 0)), y, sparse=(indices, values))
    assert log_loss(shares[5000:, 1], y[5000:]) < 1.25 * log_loss(chances[5000:], y[5000:])


@pytest.mark.parametrize("seed", range(3))
def test_the_tails_of_many_skewed_columns_do_not_add_up_to_a_wild_number(seed):
    rng = np.random.default_rng(seed)
    causes = rng.normal(size=(400, 10))
    x = np.exp(causes @ rng.normal(0, 0.7, (10, COLUMNS)) + rng.normal(size=(400, COLUMNS)))
    y = causes[:, 0] + 0.3 * rng.normal(size=400)
    assert np.square(unfloored(cj.regressor(), x, y) - y)[150:].mean() < 1.5 * y.var()
