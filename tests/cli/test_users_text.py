"""Names stay text in every file, report and plot."""

import io

import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj
from ctw_jax.cli import main

from helpers import gradients, play, regression

NAMES = ["a\r=3+3", "=1+1", "'=1+1", "b\n\x1b[2Jc", "price_$ cost_$"]
DAYS = pd.date_range("2023-01-02", periods=12)


def test_fit_keeps_names_whole_and_apart(tmp_path, capsys):
    rows = pd.MultiIndex.from_product([NAMES, DAYS], names=["shop\x1b[0m", "day"])
    table, out = tmp_path / "table.parquet", tmp_path / "out.csv"
    pd.DataFrame({"y": np.arange(60.0)}, rows).reset_index().to_parquet(table)
    flags = "--target", "y", "--series", rows.names[0], "--horizon", "12", "--level", "80,95"
    assert (
        main(["fit", str(table), *flags, "--out", str(out), "--plot", str(tmp_path / "a.png")]) == 0
    )
    expected = {"a\r=3+3", "'=1+1", "''=1+1", *NAMES[3:]}
    assert set(pd.read_csv(out)["series"]) == expected
    printed = "".join(capsys.readouterr())
    assert r"shop\x1b[0m" in printed
    assert not {"\r", "\x1b"} & set(printed)


def test_a_huge_cell_is_refused_for_its_size(tmp_path, capsys):
    (tmp_path / "table.csv").write_text("y,note\n1,a\n2," + "b" * 2**20 + "\n3,c\n")
    assert main(["fit", str(tmp_path / "table.csv"), "--target", "y"]) == 2
    assert "has a cell that is too long" in capsys.readouterr().err


@pytest.mark.parametrize(
    "kind", [pytest.param("model", marks=pytest.mark.runs_a_model), "forest", "levels"]
)
def test_an_explanation_prints_and_plots_names_as_text(kind):
    if kind == "model":
        state = cj.regressor().run(*regression(600)).state
    elif kind == "forest":
        state = play(cj.forest(2), gradients()).state
    else:
        state = play(
            cj.given_ctw([2, 2, 2]), gradients(), side=np.arange(60)[:, None] % [2, 2, 1]
        ).state
    found = cj.explain(state, ["price_$ cost_$\n\x1b[2J", "a_$\r_$", "$_$"])
    assert r"price_$ cost_$\n\x1b[2J" in str(found)
    assert not {"\r", "\x1b"} & set(str(found))
    cj.plot_explanation(found).savefig(io.BytesIO())


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Москва"), ("shift_jis", "東京")])
def test_resuming_remembers_the_encoding_and_still_knows_unicode(encoding, name, run):
    def write(days, encoding):
        rows = pd.MultiIndex.from_product([[name, "Bath"], days], names=["shop", "day"])
        table = pd.DataFrame({"y": np.arange(len(rows)) % 5}, rows)
        table.to_csv("table.csv", encoding=encoding)

    write(DAYS[:8], encoding)
    run("fit table.csv --target y --horizon 12 --level 80,95 --save ck --encoding", encoding)
    for later in (encoding, "utf-8"):
        write(DAYS[8:], later)
        run("fit table.csv --resume ck --out out.csv")
        assert set(pd.read_csv("out.csv")["series"]) == {name, "Bath"}
