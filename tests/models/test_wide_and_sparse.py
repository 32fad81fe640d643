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


@pytest.mark.parametrize("seed", range(3))
def test_a_line_over_sparse_and_skewed_amounts(seed):
    rng = np.random.default_rng(seed)
    indices, values = (
        rng.random((8000, 200)).argsort(axis=1)[:, :6],
        rng.lognormal(0, 1.5, (8000, 6)),
    )
    y = np.sum(rng.normal(size=200)[indices] * values, axis=1) + 0.3 * rng.normal(size=8000)
    found = unfloored(cj.regressor(sparse=True), np.zeros((8000, 0)), y, sparse=(indices, values))
    assert np.std((found - y)[6000:]) < 0.05 * y.std()


@pytest.mark.parametrize("seed", range(3))
def test_the_tails_of_many_skewed_columns_do_not_add_up_to_a_wild_number(seed):
    rng = np.random.default_rng(seed)
    causes = rng.normal(size=(400, 10))
    x = np.exp(causes @ rng.normal(0, 0.7, (10, COLUMNS)) + rng.normal(size=(400, COLUMNS)))
    y = causes[:, 0] + 0.3 * rng.normal(size=400)
    assert np.square(unfloored(cj.regressor(), x, y) - y)[150:].mean() < 1.5 * y.var()
