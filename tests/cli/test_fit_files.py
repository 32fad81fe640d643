"""`ctw-jax fit` on whole files: their order, their series, and the real ones."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ctw_jax.tables import reader

DAYS = pd.date_range("2023-01-02", periods=60)
NOISE = np.random.default_rng(0).normal(size=120).round(2)
STORES = pd.DataFrame({"store": np.repeat(["=A", "B"], 60), "date": [*DAYS] * 2})
STORES["y"] = np.repeat([10, 1000], 60) + NOISE
OPTIONS = "--target y --horizon 12 --level 80,95"


def fit(run, frame, more=""):
    frame.to_csv("in.csv", index=False)
    report = json.loads(run(f"fit in.csv {OPTIONS} --json --out out.csv {more}"))
    return report, pd.read_csv("out.csv")


def test_each_series_ends_with_its_future_and_its_name_stays_text(run):
    report, out = fit(run, STORES, "--plot p.png")
    assert list(out) == "row series time actual prediction baseline lo_80 hi_80 lo_95 hi_95".split()
    assert out["row"].tolist() == list(range(1, 145))
    for name, level in [("'=A", 10), ("B", 1000)]:
        own = out[out["series"] == name]
        assert own["time"].tolist() == [
            str(day.date()) for day in pd.date_range(DAYS[0], periods=72)
        ]
        assert own["prediction"].isna().tolist() == [True] + [False] * 71
        np.testing.assert_allclose(own["prediction"][-12:], level, atol=1.5)
    assert (report["series"], len(report["forecast"])) == ({"columns": ["store"], "count": 2}, 24)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    printed = run(f"fit in.csv {OPTIONS}")
    for words in (
        "2, named by store",
        "every day; no gaps",
        "2023-03-14",
        "Repeating the last season",
    ):
        assert words in printed


def test_appended_rows_are_not_written_twice(run):
    one = STORES[:60].drop(columns="store")
    _, whole = fit(run, one[:55])
    _, appended = fit(run, one.assign(y=one["y"][:55]))
    pd.testing.assert_frame_equal(appended, whole)


@pytest.mark.parametrize("order", ["stacked", "interleaved", "reversed", "shuffled", "late start"])
def test_what_later_chunks_reveal_gives_the_result_of_one_chunk(run, monkeypatch, order):
    frame = {
        "stacked": STORES,
        "interleaved": STORES.sort_values("date", kind="stable"),
        "reversed": STORES[::-1],
        "shuffled": STORES.sample(frac=1, random_state=0),
        "late start": STORES.drop(range(60, 90)).sort_values("date", kind="stable"),
    }[order]
    whole = fit(run, frame)
    monkeypatch.setattr(reader, "CHUNK_ROWS", 20)
    report, out = fit(run, frame)
    pd.testing.assert_frame_equal(out, whole[1])
    assert report["series"] == whole[0]["series"] == {"columns": ["store"], "count": 2}
    assert any("sorted" in note for note in report["notes"]) == (order in ("reversed", "shuffled"))


def test_sorted_input_is_read_once(run, monkeypatch):
    passes, frames = [], reader.frames
    monkeypatch.setattr(reader, "CHUNK_ROWS", 20)
    monkeypatch.setattr(reader, "frames", lambda *arguments: passes.append(1) or frames(*arguments))
    fit(run, STORES, "--series store")
    assert len(passes) == 1


def test_the_flags_for_periods_reach_the_forecast_and_outlast_a_checkpoint(run):
    sold = STORES[:60].drop(columns="store").drop([20, 21]).assign(y=5.0)
    flags = "--aggregate sum --fill 10 --range -5,10 --ignore 2023-01-05..2023-01-06"
    fit(run, pd.concat([sold[:40]] * 2), f"{flags} --ignore 2023-01-09 --save state")
    report, out = fit(run, pd.concat([sold[40:]] * 2), "--resume state")
    assert [report["time"][key] for key in ("aggregate", "filled", "ignored")] == ["sum", 2, 3]
    assert set(out["prediction"].round(6)) == {10}
    assert "is not a workbook" in run("fit in.csv --target y --sheet 2023", status=2)


def test_a_sentinel_draws_a_warning_until_it_is_declared(run):
    frame = STORES[:60].assign(y=np.where(np.arange(60) % 20 == 9, -200, STORES["y"][:60]))
    assert "--na -200" in fit(run, frame)[0]["warnings"][0]
    report, out = fit(run, frame, "--na -999,-200")
    assert (out["actual"][:60].isna().sum(), report["time"]["gaps"]) == (3, 3)


@pytest.mark.parametrize(
    ("name", "target", "spacing", "series", "rows"),
    [
        ("peyton.csv", "y", "day", 1, 2905),
        ("wp_R.csv", "y", "day", 1, 2863),
        ("webvisits.csv", "users", "day", 1, 421),
        (
            "mintemp_footer.csv",
            "Daily minimum temperatures in Melbourne, Australia, 1981-1990",
            "day",
            1,
            3650,
        ),
        ("retail.csv", "y", "month", 1, 293),
        ("airline.csv", "Passengers", "month", 1, 144),
        ("cars.csv", "Sales", "month", 1, 108),
        ("trends.csv", "league of legends: (United States)", "month", 1, 219),
        ("tourism.csv", "Trips", "quarter", 304, 24320),
        ("panel_ercot.csv", "value", "hour", 8, 8000),
        ("nasdaq_aapl.csv", "Close/Last", "trading day, Monday to Friday", 1, 2518),
        ("investing_btc.csv", "Price", "day", 1, 32),
    ],
)
@pytest.mark.slow
def test_real_files_run_with_their_target_alone(run, data_dir, name, target, spacing, series, rows):
    report = json.loads(run("fit --json --target", target, data_dir.parent / "series" / name))
    assert (report["time"]["spacing"], report["series"]["count"], report["rows"]) == (
        spacing,
        series,
        rows,
    )
    # Nothing beats the last value on a random walk, and docs/commands.md says what trying costs.
    assert report["mae"] < (1.03 if name == "trends.csv" else 1) * report["baseline_mae"]
    assert any("'High', 'Low'" in text for text in report["warnings"]) == name.endswith(
        ("aapl.csv", "btc.csv")
    )


@pytest.mark.parametrize(
    ("name", "message"), [("co2.csv", "8 cells, but the header"), ("co2.txt", "no header row")]
)
def test_real_files_with_a_broken_header_get_a_message(run, data_dir, name, message):
    assert message in run("fit --target average", data_dir.parent / "series" / name, status=2)
