"""Special days, and what a short series shows. The truth is the mean that the data has."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ctw_jax.forecast import Forecaster

from helpers import slow

DAYS = pd.date_range("2020-01-01", "2024-02-29")
WORKDAYS = pd.bdate_range("2020-01-01", "2024-02-29")
AHEAD = 80


def noise(count, seed=0):
    return 10 * np.random.default_rng(seed).normal(size=count)


def forecast(times, y, ahead=AHEAD, **columns):
    """Learns all but the last rows, and forecasts those with their other columns."""
    known = np.where(np.arange(len(y)) < len(y) - ahead, y, np.nan)
    table = pd.DataFrame({"t": times, "y": known, **columns})
    return Forecaster("y", horizon=12, level=[80, 95]).update(table)[-ahead:]


SPECIAL = {
    "the first of a month": (DAYS, 375 * (DAYS.day == 1)),
    "a month's last day": (DAYS, 375 * DAYS.is_month_end),
    "a dip on the 15th": (DAYS, -150 * (DAYS.day == 15)),
    "the first working day": (WORKDAYS, 375 * (np.diff(WORKDAYS.month, prepend=0) != 0)),
    "three days a year": (DAYS, 800 * ((DAYS.month == 12) & DAYS.day.isin([21, 22, 23]))),
    "a yearly closing": (DAYS, -190 * ((DAYS.month == 12) & (DAYS.day == 25))),
}


@pytest.mark.parametrize("name", [slow(name) if "working" in name else name for name in SPECIAL])
def test_special_days_are_forecast_and_leave_the_others_alone(name):
    times, effect = SPECIAL[name]
    truth = 200 + np.asarray(effect, float)
    errors = forecast(times, truth + noise(len(times)))["prediction"].to_numpy() - truth[-AHEAD:]
    is_special = truth[-AHEAD:] != 200
    assert np.abs(errors[is_special]).max() < 0.2 * np.abs(effect).max()
    assert np.abs(errors[~is_special]).mean() < 10


def test_sales_that_come_only_on_the_first_are_forecast_there():
    truth = 500.0 * (DAYS.day == 1)
    found = forecast(DAYS, truth + (truth > 0) * noise(len(DAYS)))["prediction"]
    np.testing.assert_allclose(found, truth[-AHEAD:], atol=25)


def test_one_outlier_does_not_come_back_a_year_later():
    y = 200 + noise(len(DAYS)) + 800 * (DAYS == "2023-01-10")
    np.testing.assert_allclose(forecast(DAYS, y)["prediction"], 200, atol=15)


def test_skewed_noise_gives_no_special_days():
    y = np.exp(4 + noise(len(DAYS)) / 10)
    found = forecast(DAYS, y)["prediction"]
    assert found.max() < 2 * found.median()


@pytest.mark.slow
def test_a_rare_flag_that_moves_through_the_year_gets_its_whole_effect():
    weeks = pd.date_range("2018-01-06", periods=330, freq="7D")
    easter = np.isin(np.arange(330), [12, 67, 118, 169, 223, 274, 325]).astype(int)
    truth = 1000 + 800 * easter
    found = forecast(weeks, truth + 3 * noise(330), 12, easter=easter)["prediction"]
    np.testing.assert_allclose(found, truth[-12:], rtol=0.05)


def test_a_flag_that_lasts_for_days_gets_its_whole_effect():
    offer = (np.arange(len(DAYS)) % 97 < 5).astype(int)
    truth = 1000 + 300 * offer
    found = forecast(DAYS, truth + noise(len(DAYS)), offer=offer)["prediction"]
    assert offer[-AHEAD:].any()
    np.testing.assert_allclose(found, truth[-AHEAD:], atol=30)


def test_a_step_during_one_spell_of_a_flag_is_not_put_down_to_the_flag():
    rain = np.zeros(len(DAYS), int)
    rain[[*range(600, 620), *range(1400, 1420), *range(1480, 1500)]] = 1
    truth = 1000 + 35 * (np.arange(len(DAYS)) >= 1400)
    found = forecast(DAYS, truth + noise(len(DAYS)) / 2, rain=rain)["prediction"]
    np.testing.assert_allclose(found, truth[-AHEAD:], atol=10)


def test_a_checkpoint_keeps_the_special_days(tmp_path):
    """The fixture has learned the first 1,000 rows of this table."""
    table = pd.DataFrame({"t": DAYS, "y": 200 + 375 * (DAYS.day == 1) + noise(len(DAYS))})
    model = Forecaster.load(Path(__file__).parents[1] / "fixtures/forecaster-v4.ckpt")
    assert model.forecast().set_index("time")["prediction"]["2022-10-01"] == pytest.approx(
        575, abs=20
    )
    model.save(tmp_path / "file")
    resumed = Forecaster.load(tmp_path / "file")
    pd.testing.assert_frame_equal(resumed.update(table[1000:]), model.update(table[1000:]))


@pytest.mark.parametrize("every", [slow("7D"), "D"])
def test_growth_shows_in_a_series_that_is_shorter_than_its_season(every):
    truth = 400 * 1.05 ** np.arange(60)
    times = pd.date_range("2022-01-03", periods=60, freq=every)
    found = forecast(times, truth * (1 + noise(60) / 600), 20)["prediction"]
    assert found.iloc[-1] == pytest.approx(truth[-1], rel=0.1)


def test_a_season_that_has_just_come_round_is_expected_again():
    truth = np.resize([57, 83, 141, 207, 163, 99, 72, 50, 45, 45, 47, 51], 25)
    times = pd.date_range("2023-02-01", periods=25, freq="MS")
    found = forecast(times, truth + noise(25) / 10, 12)["prediction"]
    np.testing.assert_allclose(found, truth[-12:], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("mark", ["-", "/"])
def test_months_with_short_years_are_the_time_beside_a_date_of_export(mark):
    months = pd.date_range("2012-01-01", periods=60, freq="MS")
    exported = pd.Series(months + pd.Timedelta(days=45)).clip(pd.Timestamp("2015-01-15"))
    table = pd.DataFrame({"ExtractDate": exported, "ReportPeriod": months.strftime(f"%m{mark}%y")})
    model = Forecaster("y", horizon=12, level=[80, 95])
    model.update(table.assign(y=1000 + noise(60)))
    assert model.forecast()["time"].iloc[0] == pd.Timestamp("2017-01-01")
