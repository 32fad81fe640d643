"""Columns of codes."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import ctw_jax as cj
from ctw_jax.models import codes

from helpers import assert_close
from shared_models import BANDED, assert_only_counted, traced_update

ROWS, LATER = 10_000, slice(8000, None)
RNG = np.random.default_rng(0)
SHOPS, EFFECTS = RNG.integers(0, 100, ROWS), 10 * RNG.normal(size=100)
PRICES, NOISE = RNG.integers(-9, 10, ROWS), RNG.normal(size=ROWS)
Y = EFFECTS[SHOPS] + PRICES + NOISE


def excess(x, y=Y):
    """The later squared error over that of the noise."""
    return np.square(BANDED.run(x, y).predictions - y)[LATER].mean() / NOISE[LATER].var()


LONG_IDS = 2**62 + SHOPS  # As floats they are all the same.
TABLES = {
    "small codes": np.column_stack([SHOPS, PRICES]),
    "negative codes": np.column_stack([-(2**63) + SHOPS, PRICES]),
    "64 bits": np.column_stack([LONG_IDS, PRICES]),
    "pandas": pd.DataFrame({"shop": np.uint64(2**63) + SHOPS.astype("u8"), "price": PRICES / 1}),
    "Polars": pl.DataFrame({"shop": LONG_IDS, "price": PRICES / 1}),
    "Arrow": pl.DataFrame({"shop": LONG_IDS, "price": PRICES / 1}).to_arrow(),
    "lists": [[int(shop), float(price)] for shop, price in zip(LONG_IDS, PRICES, strict=True)],
    "NaN for one shop": np.column_stack([np.where(SHOPS == 7, np.nan, SHOPS - 1), PRICES]),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_code_gets_its_effect(name):
    assert excess(TABLES[name]) < 1.25


@pytest.mark.parametrize("code", [0, -1, 2**22, 2**53 + 1, -(2**63), 2**64 - 1])
def test_limbs_hold_a_code_exactly(code):
    assert codes.joined(codes.limbs(np.array([code], object))[0]) == code


def test_each_category_gets_its_own_slope():
    y = EFFECTS[SHOPS] * PRICES / 10 + NOISE
    assert excess(TABLES["small codes"], y) < 0.05 * y.var()


def test_a_new_code_is_predicted_as_a_usual_one():
    state = BANDED.run(TABLES["small codes"], Y).state
    assert abs(BANDED.predict(state, [10**15, 0]) - Y.mean()) < EFFECTS.std() / 2


@pytest.mark.benchmark
def test_common_categories_keep_their_cells_among_far_more_rare_ones_than_fit():
    rng, rows = np.random.default_rng(1), 400_000
    shops, prices = rng.integers(0, 100, rows), rng.integers(-9, 10, rows)
    is_common = rng.random(rows) < 0.1
    y = np.where(is_common, EFFECTS[shops], 0) + prices + rng.normal(size=rows)
    x = np.column_stack([np.where(is_common, shops, 1000 + np.arange(rows)), prices])
    errors = BANDED.run(x, y).predictions - y
    assert np.square(errors[is_common][-5000:]).mean() < 1.25


@pytest.mark.slow
def test_with_a_memory_it_follows_effects_that_drift_better():
    rng, rows = np.random.default_rng(1), 60_000
    shops, effects = rng.integers(0, 100, rows), rng.normal(0, 0.3, (rows // 500, 100)).cumsum(0)
    truth = effects[np.arange(rows) // 500, shops]
    x, y = np.column_stack([shops, rng.normal(size=rows)]), truth + rng.normal(size=rows)

    def error(memory):
        model = cj.regressor(categorical=[0], quantiles=BANDED.quantiles, memory=memory)
        return np.square(model.run(x, y).predictions - truth)[rows // 2 :].mean()

    assert error(2000) < 0.8 * error(None)


def test_a_fraction_is_an_error_and_under_jit_is_counted():
    state, row = BANDED.init(3), np.array([1.5, 0.0, 0.0])
    with pytest.raises(ValueError, match=r"column 0 is categorical, but it has 1\.5"):
        BANDED.update(state, row, 1.0)
    assert_only_counted(state, traced_update(state, row, 1.0))


def test_single_rows_and_traced_rows_find_the_same_cells():
    x, y = TABLES["NaN for one shop"][:300], Y[:300]
    state, predictions = BANDED.init(2), []
    for row, target in zip(x, y, strict=True):
        predictions.append(BANDED.predict(state, row))
        state = BANDED.update(state, row, target, donate=True)
    assert_close(np.array(predictions), BANDED.run(x, y).predictions, 1e-3)
    assert_close(jax.jit(BANDED.predict)(state, x), BANDED.predict(state, x))


def test_explain_names_the_categories_that_matter():
    y = 30 * (SHOPS == 7) - 20 * (SHOPS == 50) + NOISE
    found = cj.explain(BANDED.run(TABLES["64 bits"], y).state, ["shop", "price"])
    first, second = found.labels[:2]
    assert (first.feature, first.label, second.label) == ("shop", 2**62 + 7, 2**62 + 50)
    assert [first.effect, second.effect] == pytest.approx([30, -20], rel=0.1)
    assert first.share == pytest.approx(np.mean(SHOPS == 7), rel=0.01)
    assert f"shop={2**62 + 7}" in str(found)
