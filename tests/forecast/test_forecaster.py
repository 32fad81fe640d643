from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj
from ctw_jax.forecast import Forecaster

from helpers import shop, slow

FIXTURE = Path(__file__).parents[1] / "fixtures" / "forecaster-v1.ckpt"


def forecaster(**options):
    return Forecaster("sales", side="shift", lags=[1, 2, 24], **options)


def predictions(frame, **options):
    return forecaster(**options).update(frame)["prediction"].to_numpy()


def test_it_beats_the_baseline_and_reports_what_it_did():
    frame, model = shop(), forecaster()
    result, report = model.update(frame), model.report()
    last = frame["sales"].ffill().shift()
    assert report["rows"] == len(frame)
    assert report["baseline_mae"] == pytest.approx((frame["sales"] - last).abs().mean())
    assert report["mae"] == pytest.approx((frame["sales"] - result["prediction"])[1:].abs().mean())
    assert report["mae"] < 0.6 * report["baseline_mae"]
    uses = {name: use.split(":")[0] for name, use in report["columns"].items()}
    assert uses == {
        "sales": "target",
        "when": "date",
        "price": "number",
        "late": "number",
        "town": "text",
        "shift": "side",
    }


@pytest.mark.parametrize("row", [1, 5, 150, 400])
def test_no_row_changes_an_earlier_prediction_and_no_target_its_own(row):
    frame = shop()
    before = predictions(frame)
    frame.loc[row:, "sales"] *= -50
    frame.loc[row + 1 :, ["price", "late"]] = [np.nan, 1e6]
    frame.loc[row + 1 :, ["town", "shift"]] = "new"
    after = predictions(frame)
    np.testing.assert_array_equal(after[: row + 1], before[: row + 1])
    assert (after[row + 2 :] != before[row + 2 :]).all()


@pytest.mark.parametrize("cut", [slow(1), 10, 300])
def test_resuming_equals_one_pass(tmp_path, cut):
    frame, whole, first = shop(), forecaster(), forecaster()
    expected = whole.update(frame)
    first.update(frame[:cut])
    first.save(tmp_path / "file")
    second = Forecaster.load(tmp_path / "file")
    pd.testing.assert_frame_equal(second.update(frame[cut:]), expected[cut:], check_exact=True)
    assert second.report() == whole.report()


@pytest.mark.parametrize(("version", "error"), [(1, 137.26375), (2, 37.863658), (3, 62.470589)])
def test_a_forecaster_of_an_earlier_version_reports_what_it_did(version, error):
    model = Forecaster.load(FIXTURE.with_name(f"forecaster-v{version}.ckpt"))
    assert model.report()["mae"] == pytest.approx(error)


@pytest.mark.slow
def test_a_version_1_forecaster_keeps_all_that_it_learned_and_goes_on(tmp_path):
    """The fixture is `forecaster(depth=1)` after the first 300 rows, its zip deflated.

    The figures are what the release that wrote it reported, and then predicted for later rows.
    """
    model = Forecaster.load(FIXTURE)
    report = model.report()
    assert (report["rows"], report["scored"]) == (300, 294)
    assert report["mae"] == pytest.approx(137.26375)
    model.save(tmp_path / "again")
    result = model.update(shop()[300:])
    np.testing.assert_allclose(result["prediction"][:1], 1708.78, rtol=1e-3)
    assert (result["prediction"] - result["actual"]).abs().mean() < 70.5
    assert model.forecast(1)["time"][0] == pd.Timestamp("2024-02-04")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "again").update(shop()[300:]), result)


@pytest.mark.slow
def test_a_version_2_forecaster_keeps_all_that_it_learned_and_goes_on(tmp_path):
    """The fixture is `forecaster(depth=1, level=80, season=24)` after 300 rows, deflated.

    The figures are what the release that wrote it reported, and then predicted for later rows.
    """
    Forecaster.load(FIXTURE.with_name("forecaster-v2.ckpt")).save(tmp_path / "again")
    model = Forecaster.load(tmp_path / "again")
    assert model.report()["mae"] == pytest.approx(37.863658)
    assert model.report()["columns"]["shift"] == "side: 2 contexts; also text: 2 labels"
    result = model.update(shop()[300:])
    first = result.loc[300, ["prediction", "baseline", "lo_80", "hi_80"]].astype(float)
    np.testing.assert_allclose(first, [1540.8119, 1759.28, 1504.5178, 1577.1059], rtol=1e-6)
    assert (result["prediction"] - result["actual"]).abs().mean() == pytest.approx(21.71, rel=0.01)


@pytest.mark.slow
def test_a_version_3_forecaster_keeps_its_doubts_and_goes_on():
    """The fixture is made as that of version 2, but its last value is an outlier of 9,000."""
    model = Forecaster.load(FIXTURE.with_name("forecaster-v3.ckpt"))
    assert model.report()["mae"] == pytest.approx(62.470589)
    assert [row["actual"] for row in model.report()["doubted"]["at_the_end"]] == [9000]
    result = model.update(shop()[300:])
    first = result.loc[300, ["prediction", "baseline", "lo_80", "hi_80"]].astype(float)
    np.testing.assert_allclose(first, [1528.4502, 9000, 1464.0575, 1592.8428], rtol=1e-6)
    assert (result["prediction"] - result["actual"]).abs().mean() == pytest.approx(22.11, rel=0.01)
    assert not model.report()["doubted"]["at_the_end"]


def test_rows_with_no_target_are_predicted_but_not_learned_from_or_scored():
    frame, model = shop(), forecaster()
    model.update(frame[:500])
    before = model.report()
    assert np.isfinite(model.update(frame[500:].assign(sales=np.nan))["prediction"]).all()
    for key in ("scored", "mae", "baseline_mae", "contexts", "quantizers"):
        assert model.report()[key] == before[key]


def test_an_update_that_fails_learns_nothing():
    frame, model = shop(), forecaster()
    model.update(frame[:300])
    with pytest.raises(ValueError, match="row 300: 'dear' in column 'price' is not a number"):
        model.update(frame[300:].assign(price="dear"))
    np.testing.assert_array_equal(model.update(frame[300:])["prediction"], predictions(frame)[300:])


def test_the_units_do_not_matter_and_an_outlier_passes():
    frame = shop(2000)
    rescaled = frame.assign(sales=frame["sales"] * 1024, price=frame["price"] / 1024)
    np.testing.assert_allclose(predictions(rescaled), 1024 * predictions(frame), rtol=1e-6)
    spoiled = frame.copy()
    spoiled.loc[200, "sales"] = 1e9
    errors = [np.abs(predictions(f) - frame["sales"])[-500:].mean() for f in (frame, spoiled)]
    assert errors[1] < 2 * errors[0]


@pytest.mark.slow
def test_each_loss_finds_its_own_statistic():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.exponential(size=6000), "x": rng.normal(size=6000)})
    for loss, expected in [("absolute", np.log(2)), ("squared", 1.0), (0.9, np.log(10))]:
        forecasts = Forecaster("y", loss=loss).update(frame)["prediction"]
        assert forecasts[-2000:].mean() == pytest.approx(expected, rel=0.1)
    labels = frame.assign(y=np.where(frame["x"] > 0, "yes", "no"))
    result = Forecaster("y", loss="logistic").update(labels)[-2000:]
    assert result["prediction"].between(0, 1).all()
    assert ((result["prediction"] > 0.5) == result["actual"]).mean() > 0.95


@pytest.mark.slow
def test_a_side_column_helps_and_contexts_are_found():
    rng = np.random.default_rng(0)
    hour = rng.integers(24, size=3000)
    frame = pd.DataFrame({"y": rng.normal(size=24)[hour], "hour": hour})
    plain, told = Forecaster("y"), Forecaster("y", side="hour")
    plain.update(frame)
    told.update(frame)
    assert told.report()["mae"] < 0.5 * plain.report()["mae"]
    regimes = Forecaster("y", lags=[])
    regimes.update(pd.DataFrame({"y": np.cumsum(cj.datasets.tree_source(3000).data[1])}))
    assert len(regimes.report()["policy"]["contexts"]) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "profit"}, "no column 'profit'; the columns are 'when', 'price'"),
        ({"features": ["Sales"]}, "cannot be one of features"),
        ({"lags": [0]}, "lags must be at least 1"),
        ({"loss": "hinge"}, "loss must be absolute"),
        ({"loss": 1.5}, "quantile q must lie"),
        ({"loss": "logistic"}, "row 0: the logistic loss needs"),
        ({"side": "price"}, "over 512 different values"),
        ({"depth": 40}, "Lower the depth"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Forecaster(**{"target": "sales"} | options).update(shop())
