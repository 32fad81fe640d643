"""One-off events, and structure that is easily lost. The truth is the mean that the data has."""

import numpy as np
import pandas as pd
import pytest

from ctw_jax.forecast import Forecaster, panel

from helpers import few_or_many, slow

SEASON = np.array([7, 7.3, 8.8, 9.4, 10, 11, 12, 11.5, 10.2, 9.5, 13.5, 19]) / 10
WEEK = np.array([0.6, 0.6, 0.7, 0.8, 1, 1.6, 1.4])


def noisy(mean, share=0.02, seed=0):
    return mean * np.random.default_rng(seed).normal(1, share, np.shape(mean))


def table(y, every="MS", start="2017-01-01", **columns):
    return pd.DataFrame({"t": pd.date_range(start, periods=len(y), freq=every), "y": y, **columns})


def fit(frame, **options):
    model = Forecaster("y", horizon=12, level=[80, 95], **options)
    model.update(frame)
    return model.forecast(), " ".join(model.report()["warnings"])


@pytest.mark.parametrize("factor", [0, 0.3, 3, 1000])
@pytest.mark.parametrize("season", [np.ones(12), SEASON], ids=["plain", "seasonal"])
def test_an_odd_last_value_is_named_and_not_followed(factor, season):
    truth = (600 + 4 * np.arange(60)) * np.tile(season, 5)
    y = noisy(truth[:48])
    assert "last value of" not in fit(table(y))[1]
    y[-1] *= factor
    future, said = fit(table(y))
    np.testing.assert_allclose(future["prediction"], truth[48:], rtol=0.08)
    assert "--ignore 2020-12-01..2020-12-01" in said


def test_a_last_value_that_is_believed_but_low_is_named():
    y = noisy(np.full(100, 600.0), 0.15)
    assert "last value of" not in fit(table(y))[1]
    y[-1] = 280
    assert "280 at 2025-04-01" in fit(table(y))[1]


def test_a_peak_month_that_is_incomplete_is_doubted_in_its_second_year():
    y = noisy(1000 * np.tile(SEASON, 2))
    y[-1] *= 0.3
    future, said = fit(table(y))
    np.testing.assert_allclose(future["prediction"], 1000 * SEASON, rtol=0.08)
    assert "--ignore 2018-12-01..2018-12-01" in said


@pytest.mark.parametrize("months", [2, 3, 7])
def test_a_dip_is_named_and_does_not_come_back_as_a_season(months):
    y = noisy(1000 * np.tile(SEASON, 4))
    y[39 : 39 + months] *= 0.25
    future, said = fit(table(y))
    np.testing.assert_allclose(future["prediction"], 1000 * SEASON, rtol=0.06)
    assert "at 2020-04-01" in said


@pytest.mark.parametrize("months", [2, 4, 12, 15])
def test_a_new_level_is_followed(months):
    y = noisy(np.r_[[500.0] * 40, [900.0] * months], 0.01)
    np.testing.assert_allclose(fit(table(y))[0]["prediction"], 900, rtol=0.04)


@pytest.mark.parametrize(
    "span", ["2020-04..2020-12", "2020Q2..", ("2020-04-01", "2020-12-01"), ["2020-04", "2020-05.."]]
)
def test_a_span_that_is_ignored_teaches_nothing_and_the_future_follows_it(span):
    y = noisy(1000 * np.tile(SEASON, 4))
    model = Forecaster("y", level=[80, 95], horizon=12)
    model.update(table(y[:39]))
    y[39:] *= 0.9
    future, _ = fit(table(y), ignore=span)
    pd.testing.assert_frame_equal(future, model.forecast(21)[9:].reset_index(drop=True))


def test_a_span_that_holds_no_value_draws_a_warning():
    assert "no effect" in fit(table(noisy(np.full(30, 9.0))), ignore="1999..2001")[1]


@pytest.mark.parametrize("season", [np.ones(12), SEASON], ids=["plain", "seasonal"])
def test_zeros_before_a_launch_change_nothing(season):
    frame = table(np.r_[np.zeros(24), noisy(500 * np.tile(season, 2))])
    np.testing.assert_allclose(fit(frame)[0]["prediction"], fit(frame[24:])[0]["prediction"])


@pytest.mark.slow
def test_rare_large_orders_count_toward_the_mean():
    y = 50.0 * (np.random.default_rng(0).random(1000) < 0.05)
    assert fit(table(y, "D"), loss="squared")[0]["prediction"].mean() == pytest.approx(2.5, rel=0.5)


FEASTS = [f"feast {day}" for day in range(412)]  # Each holiday has a name of its own.


@pytest.mark.parametrize("flag", [(0, 1), (1, 0), slow(("open", "closed")), slow(("", FEASTS))])
def test_a_flag_that_has_always_closed_the_shop_closes_it_on_any_day(flag):
    closed = np.random.default_rng(0).random(412) < 0.04
    closed[400:] = np.arange(12) % 4 == 1
    truth = 400 * np.resize(WEEK, 412) * ~closed
    y = np.r_[noisy(truth[:400], 0.04), [np.nan] * 12]
    future, _ = fit(table(y, "D", state=np.where(closed, flag[1], flag[0])))
    np.testing.assert_allclose(future["prediction"], truth[400:], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "week"), [("2019-01-07", 51), ("2018-03-04", 47)])
def test_a_sharp_peak_keeps_to_its_week_of_the_year(start, week):
    weeks = pd.date_range(start, "2022-12-26", freq="7D")
    truth = np.where(weeks.isocalendar()["week"] == week, 3000, 1000)
    future, _ = fit(table(noisy(truth[:-12], 0.03), "7D", start))
    np.testing.assert_allclose(future["prediction"], truth[-12:], rtol=0.1)


@pytest.mark.parametrize("months", [13, 14, 15])
def test_a_strong_season_counts_as_soon_as_it_comes_round(months):
    truth = 1000 * np.resize(SEASON, months + 12)
    found = fit(table(noisy(truth[:months], 0.01)))[0]["prediction"]
    assert np.abs(found / truth[months:] - 1).mean() < 0.03


@pytest.mark.parametrize("months", [14, 18, 24])
def test_a_total_for_the_year_to_date_starts_again_each_year(months):
    truth = 1000 * np.resize(SEASON.cumsum() + 3, months + 12)
    future, said = fit(table(noisy(truth[:months], 0.01)))
    np.testing.assert_allclose(future["prediction"], truth[months:], rtol=0.1)
    assert "doubted" not in said


@pytest.mark.slow
def test_steady_growth_goes_on_in_weekly_data_of_little_over_a_year():
    truth = 50 * 1.04 ** np.arange(72)
    np.testing.assert_allclose(
        fit(table(noisy(truth[:60]), "7D"))[0]["prediction"], truth[60:], rtol=0.06
    )


@pytest.mark.parametrize("growth", [1.03, 1.08, 0.95])
def test_steady_growth_goes_on(growth):
    truth = 100 * growth ** np.arange(48)
    np.testing.assert_allclose(
        fit(table(noisy(truth[:36])))[0]["prediction"], truth[36:], rtol=0.06
    )


def test_a_ceiling_holds_where_it_is_known_and_is_asked_about_where_it_is_not():
    y = (100 / (1 + np.exp((18 - np.arange(36)) / 5))).round(1)
    assert "--range 0,100" in fit(table(y))[1]
    for future, _ in (fit(table(y), range=(0, 100)), fit(table([f"{x}%" for x in y]))):
        assert future["prediction"].min() > 96
        assert future["hi_95"].max() == 100
    assert fit(table([f"{2 * x}%" for x in y]))[0]["prediction"].min() > 190
    with pytest.raises(ValueError, match=r"row 19: the range says .* 0 to 50, but it is 55"):
        fit(table(y), range=(0, 50))


@pytest.mark.slow
@pytest.mark.long_loop
def test_intervals_hold_their_level_on_busy_days_and_on_quiet_ones():
    y = noisy(np.tile(np.resize([100.0] * 5 + [800] * 2, 312), (96, 1)), 0.1)
    future, _ = fit(pd.concat([table(own[:300], "D", store=f"s{i}") for i, own in enumerate(y)]))
    truth = y[:, 300:].ravel()
    inside = (future["lo_80"] <= truth) & (truth <= future["hi_80"])
    np.testing.assert_allclose(inside.groupby(truth > 300).mean(), 0.8, atol=0.12)


@few_or_many
def test_series_that_keep_their_rows_give_the_results_of_those_that_keep_a_state(
    count, monkeypatch, tmp_path
):
    y = noisy(np.tile(100 * np.resize(WEEK, 40), (count, 1)))
    frame = pd.concat([table(own, "D", store=f"s{i}") for i, own in enumerate(y)])
    frame = frame.sort_values("t", kind="stable")

    def results():
        model = Forecaster("y", horizon=12, level=[80, 95])
        first = model.update(frame[:300])
        model.save(tmp_path / "state")
        model = Forecaster.load(tmp_path / "state")
        rows = pd.concat([first, model.update(frame[300:]), model.forecast()])
        return rows, model.report(), (tmp_path / "state").stat().st_size

    monkeypatch.setattr(panel, "_FREE_SAVED_BYTES", 2**27)
    rows, report, size = results()
    monkeypatch.setattr(panel, "_FREE_BYTES", 0)
    lean = results()
    pd.testing.assert_frame_equal(lean[0], rows, check_exact=True)
    assert lean[1] == report
    assert lean[2] < size / 10


@pytest.mark.parametrize(
    ("series", "horizon", "message"),
    [(200_001, 1, "over 200,000 series"), (60, 100_000, "limit of 5,000,000 forecasts")],
)
def test_too_large_a_table_is_refused(series, horizon, message):
    frame = pd.DataFrame({"store": np.arange(series), "y": 1.0})
    with pytest.raises(ValueError, match=message):
        Forecaster("y", series="store", horizon=horizon).update(frame)
