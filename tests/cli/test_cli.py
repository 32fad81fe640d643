import csv
import gzip
import json
import re

import numpy as np
import pytest

from ctw_jax.datasets.uci import BEIJING, METRO

from helpers import REPRODUCE, python, shop


@pytest.mark.runs_a_model
def test_the_demo_falls_back_to_synthetic_data_where_context_wins(run, tmp_path):
    printed = run("demo --data-dir nowhere")
    assert "Data: synthetic" in printed
    rows = [line for line in printed.splitlines() if line.startswith(("KT", "CTW", "forest"))]
    plain, *with_context = (float(row.split()[-1]) for row in rows)
    assert len(with_context) == 3
    assert max(with_context) < 0.8 * plain
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.runs_a_model
@pytest.mark.slow
def test_the_demo_prefers_real_data_where_the_regressor_wins(run, data_dir):
    printed = run("demo --data-dir", data_dir)
    assert "Data: real, Metro" in printed
    rows = dict(line.rsplit(None, 1) for line in printed.splitlines()[3:9])
    errors = {name: float(error.replace(",", "")) for name, error in rows.items()}
    assert errors.pop("regressor") < 0.6 * min(errors.values())


def test_fit_reports_and_writes(run, tmp_path):
    shop().assign(extra=1.5).to_csv("shop.csv", index=False)
    features = "when,price,town,shift,late"
    printed = run(f"fit shop.csv --target Sales --features {features} --out o.csv --plot p.png")
    for words in (
        "Repeating the last target",
        "text: 3 labels",
        "not among the features",
        "Contexts",
    ):
        assert words in printed
    header, *rows = csv.reader((tmp_path / "o.csv").read_text().splitlines())
    assert header == ["row", "time", "actual", "prediction", "baseline"]
    assert [row[0] for row in rows] == [str(i) for i in range(1, 601)]
    assert np.isfinite([float(row[3]) for row in rows[1:]]).all()
    assert rows[0][3] == ""
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_no_text_from_the_table_reaches_the_predictions(run, tmp_path):
    shop().rename(columns={"sales": "=1+1"}).to_csv("odd.csv", index=False)
    run("fit odd.csv --target =1+1 --side town --lags 1,2,24 --out o.csv")
    assert "=" not in (tmp_path / "o.csv").read_text()


def test_resuming_on_the_second_half_equals_one_pass(run, tmp_path):
    shop()[:300].to_csv("first.csv", index=False)
    shop()[300:].to_csv("second.csv", index=False)
    options = "--target sales --side shift --lags 1,2,24 --json"
    whole = run(f"fit shop.csv {options} --out whole.csv")
    run(f"fit first.csv {options} --save state")
    assert "--lags is (1,), but" in run("fit second.csv --resume state --lags 1", status=2)
    assert run(f"fit second.csv {options} --resume state --save state --out half.csv") == whole
    lines = [(tmp_path / name).read_text().splitlines() for name in ("whole.csv", "half.csv")]
    assert lines[0][301:] == lines[1][1:]


def test_compressed_standard_input(run, tmp_path, monkeypatch):
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "shop.csv").read_bytes()))
    with open("packed") as packed:
        monkeypatch.setattr("sys.stdin", packed)
        printed = run("fit - --target sales --json")
    assert printed == run("fit shop.csv --target sales --json")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv --target sales", "No such file"),
        ("shop.csv", "--target"),
        ("shop.csv --target profit", "the columns are 'when'"),
        ("shop.csv --target town", "line 2: '.*' in column 'town' is not a number"),
        ("shop.csv --target sales --out shop.csv", "--out and FILE are the same file"),
        ("shop.csv --target sales --save nowhere/state", "no folder"),
        ("shop.csv --target sales --encoding klingon", "klingon"),
        ("absent.csv --resume shop.csv", "not a ctw_jax checkpoint"),
    ],
)
def test_a_failure_gives_a_message_and_spoils_no_file(run, tmp_path, line, message):
    (tmp_path / "old.csv").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert re.search(message, run(f"fit --out old.csv {line}", status=2))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.long_loop
@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        (METRO.name, "--target traffic_volume", 0.32),
        (BEIJING.name, "--target pm2.5", 0.96),
    ],
)
@pytest.mark.slow
def test_fit_beats_the_baseline_on_the_raw_files(run, data_dir, name, options, most):
    report = json.loads(run(f"fit --json {options}", data_dir / name))
    assert report["mae"] < most * report["baseline_mae"]


def cells(tree, path=()):
    if not isinstance(tree, dict):
        return {path: tree}
    return {k: v for key, inner in tree.items() for k, v in cells(inner, (*path, key)).items()}


@pytest.mark.long_loop
@pytest.mark.slow
def test_reproduce_matches_the_references(run, data_dir, reference, tmp_path):
    name = "beijing"  # test_real_data.py checks some cells of both data sets.
    run(REPRODUCE.format(name), "--data-dir", data_dir)
    ours = cells(json.loads((tmp_path / "results" / "losses.json").read_text())[name])
    expected = cells(reference["published"][name]) | cells(reference["exact"][name])
    assert ours.keys() == expected.keys()
    for cell, loss in expected.items():
        tolerance = 0.012 if cell[0] == "adanormal" else 1e-6  # see docs/experiment.md
        assert ours[cell] == pytest.approx(loss, rel=tolerance), cell
    assert len(list((tmp_path / "results").glob("*.png"))) == 3


@pytest.mark.slow
def test_a_label_that_the_locale_cannot_print_is_escaped(tmp_path):
    rows = "".join(f"{store},{t},{t}\n" for store in ("Köln", "Bonn") for t in range(1, 9))
    (tmp_path / "f.csv").write_text("store,t,y\n" + rows, "utf-8")
    flags = ("fit", tmp_path / "f.csv", "--target", "y", "--horizon", 1)
    assert r"K\xf6ln" in python("-m", "ctw_jax", *flags, env={"PYTHONIOENCODING": "ascii"})
