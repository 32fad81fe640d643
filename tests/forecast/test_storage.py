"""What a forecaster's checkpoint holds, and the spellings that only old ones may have."""

import json
import zipfile
from pathlib import Path

import pytest

import ctw_jax as cj
from ctw_jax.forecast import Forecaster

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
