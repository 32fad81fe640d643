"""What a forecaster's checkpoint holds, and the spellings that only old ones may have."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj
from ctw_jax.forecast import Forecaster, panel

FIXTURES = Path(__file__).parents[1] / "fixtures"


def stores(count, days):
    """Daily sales, day by day."""
    times = pd.date_range("2024-01-01", periods=days).repeat(count)
    sales = np.random.default_rng(0).normal(100, 10, count * days).round(1)
    return pd.DataFrame({"t": times, "store": [f"s{i}" for i in range(count)] * days, "y": sales})


@pytest.mark.slow
@pytest.mark.long_loop
def test_a_checkpoint_of_many_short_series_is_near_the_tables_size_and_resumes_exactly(tmp_path):
    table, model = stores(320, 15), Forecaster("y", horizon=12, level=[80, 95])
    first, later = table[: 320 * 12], table[320 * 12 :]
    model.update(first)
    model.save(tmp_path / "file")
    assert (tmp_path / "file").stat().st_size < 2 * len(first.to_csv(index=False))

    resumed = Forecaster.load(tmp_path / "file")
    pd.testing.assert_frame_equal(resumed.forecast(), model.forecast(), check_exact=True)
    pd.testing.assert_frame_equal(resumed.update(later), model.update(later), check_exact=True)
    assert resumed.report() == model.report()


@pytest.mark.slow
def test_a_series_that_keeps_its_rows_keeps_what_it_learned_when_the_spacing_changes(monkeypatch):
    table = stores(20, 12)
    day = table["t"].dt.day
    first, later = table[day.isin([1, 3, 5])], table[day > 5]

    def predictions():
        model = Forecaster("y", horizon=12, level=[80, 95])
        model.update(first)
        return model.update(later)

    kept = predictions()
    monkeypatch.setattr(panel, "_FREE_SAVED_BYTES", 2**27)
    pd.testing.assert_frame_equal(kept, predictions(), check_exact=True)


def rewritten(source, path, change):
    """Copies a checkpoint to `path`, after `change` has been applied to its metadata."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("header.json"))
        change(header["metadata"])
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "header.json" else old.read(name))
    return path


@pytest.mark.parametrize("loss", ["q0.5", "quantile:0.5", "pinball=0.5"])
def test_a_quantile_with_a_prefix_is_refused_but_opens_from_an_old_checkpoint(tmp_path, loss):
    with pytest.raises(ValueError, match=r"or a quantile such as 0\.9"):
        Forecaster("y", loss=loss)
    path = rewritten(
        FIXTURES / "forecaster-v1.ckpt",
        tmp_path / "old",
        lambda saved: saved["options"].update(loss=loss),
    )
    assert Forecaster.load(path).options.loss == "0.5"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"level": 0.8}, "percentage above 1 and below 100"), ({"season": 0}, "season must be")],
)
def test_a_share_is_no_level_and_zero_is_no_season(options, message):
    with pytest.raises(ValueError, match=message):
        Forecaster("y", **options)


def test_a_later_version_is_refused(tmp_path):
    cj.save(tmp_path / "later", {}, metadata={"forecaster": 6})
    with pytest.raises(cj.CheckpointError, match="not a forecaster of format version 1 to 5"):
        Forecaster.load(tmp_path / "later")
