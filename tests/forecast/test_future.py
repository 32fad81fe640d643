"""Forecasts beyond one step. Most tests use daily tables, so that they share their programs."""

import numpy as np
import pandas as pd
import pytest

from ctw_jax.forecast import Forecaster

from helpers import few_or_many

WEEK = np.array([10.0, 20, 30, 40, 50, 90, 70])
ENDS = ["lo_95", "lo_80", "prediction", "hi_80", "hi_95"]


def daily(y, **columns):
    return pd.DataFrame({"day": pd.date_range("2023-01-02", periods=len(y)), "y": y, **columns})


def fitted(frame, **options):
    model = Forecaster("y", **{"horizon": 12, "level": [80, 95]} | options)
    model.update(frame)
    return model


def future(frame, **options):
    return fitted(frame, **options).forecast()


def many(values):
    """A stacked table with one series for each of `values`."""
    return pd.concat([daily(y, store=f"s{i}") for i, y in enumerate(values)], ignore_index=True)


def test_a_rising_series_goes_on_rising_with_its_dates():
    found = future(daily(100.0 + 10 * np.arange(60)))
    np.testing.assert_allclose(found["prediction"], 700 + 10 * np.arange(12), rtol=1e-9)
    assert list(found["time"]) == list(pd.date_range("2023-03-03", periods=12))


def test_appended_rows_are_the_same_forecasts_and_leave_no_trace(tmp_path):
    y = np.tile(WEEK, 10) + np.random.default_rng(0).normal(size=70)
    plain, appended = fitted(daily(y[:50])), Forecaster("y", horizon=12, level=[80, 95])
    rows = appended.update(daily(np.r_[y[:50], [np.nan] * 12]))[50:]
    np.testing.assert_array_equal(rows[ENDS], plain.forecast()[ENDS])
    appended.save(tmp_path / "state")
    resumed = Forecaster.load(tmp_path / "state")
    pd.testing.assert_frame_equal(resumed.update(daily(y)[50:]), plain.update(daily(y)[50:]))
    assert resumed.report() == plain.report()


def test_appended_rows_use_their_other_columns():
    rng = np.random.default_rng(0)
    offer = (rng.random(162) < 0.2) * 1.0
    offer[150:] = np.arange(12) % 3 == 2
    y = 100 + np.resize(WEEK, 162) + np.cumsum(rng.normal(size=162)) / 2 + 60 * offer
    told = future(daily(np.r_[y[:150], [np.nan] * 12], offer=offer))
    blind = future(daily(y[:150], offer=offer[:150]))
    assert np.abs(told["prediction"] - y[150:]).max() < 10
    assert np.abs(blind["prediction"] - y[150:]).max() > 35
    assert ((told["hi_80"] - told["lo_80"]) < 0.7 * (blind["hi_80"] - blind["lo_80"])).all()


def test_seasons_count_time_across_gaps():
    frame = daily(np.tile(WEEK, 20)).drop([15, 40, 41, 42, 100, 133, 138])
    np.testing.assert_allclose(future(frame)["prediction"], np.resize(WEEK, 12), atol=0.1)


@pytest.mark.parametrize("rows", [14, 15, 21, 28])
def test_a_few_turns_tell_a_season_from_a_trend(rows):
    y = 100 + np.resize(WEEK, rows + 12) + 10 * np.arange(rows + 12)
    assert np.abs(future(daily(y[:rows]))["prediction"] - y[rows:]).mean() < 10


@pytest.mark.parametrize("rows", [8, 9, *range(365, 376)])
def test_a_season_that_has_only_just_come_round_does_not_throw_the_forecast(rows):
    line = 100 + 10 * np.arange(rows + 12)
    y = line[:rows] + np.random.default_rng(rows).normal(0, 2, rows)
    assert np.abs(future(daily(y))["prediction"] - line[rows:]).mean() < 25


@pytest.mark.slow
def test_a_season_can_be_given_with_no_dates():
    model = Forecaster("y", season=7)
    model.update(pd.DataFrame({"y": np.tile(WEEK, 20) + np.arange(140)}))
    np.testing.assert_allclose(
        model.forecast(7)["prediction"], WEEK + np.arange(140, 147), rtol=0.02
    )


@pytest.mark.parametrize(
    "y", [[5.0, 7.0], [5.0, 7.0, 6.0], [6.0] * 30, [0.0] * 30, [-4.0] * 3, WEEK[:5]]
)
def test_a_short_or_constant_series_gets_a_sensible_forecast(y):
    found, span = future(daily(y))[ENDS].to_numpy(), np.ptp(y)
    assert (np.diff(found) >= 0).all()
    assert np.abs(found[:, 2] - y[-1]).max() <= 12 * span + 1e-9
    assert ((found[:, 4] > found[:, 0] + 1e-9) == (span > 0)).all()


def test_counts_stay_above_zero_and_rare_demand_is_forecast_as_zero():
    assert future(daily(np.arange(200.0, 0, -10)))[ENDS].min().min() == 0
    assert future(daily(np.arange(10.0, -100, -10)))["prediction"].max() < -100
    rng = np.random.default_rng(0)
    y = rng.poisson(5, 300) * (rng.random(300) < 0.25)
    model = fitted(daily(y))
    assert model.report()["mae"] <= 1.01 * y[1:].mean()
    assert not model.forecast()["prediction"].any()
    weekends = np.tile([0, 0, 0, 0, 0, 9, 7], 20)
    np.testing.assert_allclose(future(daily(weekends))["prediction"], weekends[:12], atol=0.1)


@few_or_many
def test_each_series_is_forecast_as_if_it_were_alone(count):
    rng = np.random.default_rng(0)
    values = [10.0 ** (i % 5) * (9 + rng.normal(size=3 + 5 * i)) for i in range(count)]
    stacked = future(many(values))
    interleaved = future(many(values).sort_values("day", kind="stable"))
    pd.testing.assert_frame_equal(stacked, interleaved)
    for i in (0, 7, count - 1):
        own = stacked[stacked["series"] == f"s{i}"]
        np.testing.assert_allclose(own[ENDS], future(daily(values[i]))[ENDS], rtol=1e-6)


@pytest.mark.long_loop
@pytest.mark.slow
@pytest.mark.parametrize("walks", [False, True])
def test_intervals_hold_their_level_and_widen_as_the_errors_do(walks):
    noise = np.random.default_rng(1).normal(size=(192, 212))
    values = noise.cumsum(axis=1) if walks else noise
    found = future(many(values[:, :200]))[ENDS].to_numpy().reshape(192, 12, 5)
    assert (np.diff(found) >= 0).all()
    for level, low, high in [(0.95, 0, 4), (0.8, 1, 3)]:
        inside = (found[..., low] <= values[:, 200:]) & (values[:, 200:] <= found[..., high])
        assert inside.mean() == pytest.approx(level, abs=0.05)
    widths = (found[..., 3] - found[..., 1]).mean(axis=0)
    assert widths[-1] / widths[0] == pytest.approx(12**0.5 if walks else 1, rel=0.25)


def test_a_constant_start_does_not_blow_up_the_intervals():
    y = np.r_[[1021.0] * 9, 1021 + np.random.default_rng(0).normal(size=200)]
    found = future(daily(y))
    assert (found["hi_80"] - found["prediction"]).between(0.8, 2.2).all()


@pytest.mark.long_loop
@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.1, 0.9])
def test_a_quantile_holds_far_ahead(quantile):
    values = np.random.default_rng(2).normal(size=(192, 112)).cumsum(axis=1)
    found = future(many(values[:, :100]), loss=quantile, level=None)["prediction"].to_numpy()
    assert np.mean(values[:, 100:].ravel() <= found) == pytest.approx(quantile, abs=0.05)


def test_the_report_has_the_past_errors_at_the_horizon():
    y = np.tile(WEEK, 12) + np.random.default_rng(0).normal(size=84)
    past = fitted(daily(y)).report()["horizon"]
    model, made = fitted(daily(y[:7])), []
    for row in range(7, 72):
        model.update(daily(y)[row : row + 1])
        made.append(model.forecast()["prediction"].iloc[-1])
    assert past["scored"] == 65
    assert past["mae"] == pytest.approx(np.abs(made - y[19:]).mean())
    assert past["baseline_mae"] == pytest.approx(np.abs(y[19:] - y[7:72]).mean())
    assert past["seasonal_mae"] < past["baseline_mae"] / 5


def test_it_says_when_a_naive_forecast_did_better():
    jumps = np.repeat([0.0, 50, 10, 80, 30], 30)
    assert "repeating the last value" in " ".join(fitted(daily(jumps)).report()["warnings"])
    assert fitted(daily(100.0 + 10 * np.arange(60))).report()["warnings"] == []


def test_it_warns_of_a_column_that_gives_the_target_away():
    rng = np.random.default_rng(0)
    close, offer = 100 + np.cumsum(rng.normal(size=100)), rng.random(100) < 0.2
    for column, warns in [
        (close + rng.exponential(size=100), True),
        (close * 1.19, True),
        (offer, False),
    ]:
        y = close + 50 * offer * (not warns)
        said = " ".join(fitted(daily(y, offer=column)).report()["warnings"])
        assert ("'offer' may give the target away" in said) == warns


def test_rows_that_were_learned_already_are_skipped(tmp_path):
    frame = daily(np.tile(WEEK, 10) + np.arange(70) % 3)
    fitted(frame[:40]).save(tmp_path / "state")
    for first in (0, 39):
        resumed = Forecaster.load(tmp_path / "state")
        with pytest.warns(UserWarning, match=f"skipped {40 - first} row.* already been learned"):
            assert resumed.update(frame[first:]).index[0] == 40
        assert resumed.report() == fitted(frame).report()


def test_a_checkpoint_takes_another_horizon_and_level(tmp_path):
    frame = daily(np.random.default_rng(0).normal(size=200))
    fitted(frame, horizon=None, level=None).save(tmp_path / "state")
    found, expected = (
        Forecaster.load(tmp_path / "state", horizon=12, level=[80, 95]).forecast(),
        future(frame),
    )
    np.testing.assert_allclose(found["prediction"], expected["prediction"])
    np.testing.assert_allclose(found["hi_80"], expected["hi_80"], rtol=0.3)


def test_an_index_of_dates_is_the_time():
    frame = daily(np.tile(WEEK, 5))
    pd.testing.assert_frame_equal(future(frame.set_index("day")), future(frame))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"horizon": None}, "give a horizon"),
        ({"level": 100}, "level must be a percentage"),
        ({"loss": 0.9}, "level needs the absolute or the squared loss"),
        ({"season": [7, 30, 365]}, "one or two lengths"),
        ({"series": "y"}, "different columns"),
        ({"time": "when"}, "no column 'when'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        future(daily(WEEK), **options)
