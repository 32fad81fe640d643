"""A table gives the same forecasts however it was saved, or a message that names the cause."""

import bz2
import gzip

import numpy as np
import pandas as pd
import pytest

from ctw_jax.forecast import Forecaster, Spelling, read_table
from ctw_jax.tables import reader

from helpers import shop

FRAME = shop(150)


def text(frame=FRAME, **options):
    return frame.to_csv(index=False, **options)


def forecasts(path, content, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    model = Forecaster("sales", **options)
    return np.concatenate(
        [model.update(rows)["prediction"] for rows in read_table(path, expect="sales")]
    )


def money(template):
    return FRAME.assign(sales=FRAME["sales"].map(template, na_action="ignore"))


FORMS = {
    "clean": text(),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "cp1252": text().encode("cp1252"),
    "crlf": text(lineterminator="\r\n"),
    "cr": text(lineterminator="\r"),
    "pipes": text(sep="|"),
    "quoted": text(quoting=1),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands": text(money("${:,.2f}".format)),
    "spaced thousands": text(money(lambda x: f"{x:,.2f}".replace(",", "\u00a0"))),
    "title": "sales\nExported today, by the shop\n\n" + text(),
    "padded title": "Sales report,,,,,\n,,,,,\n" + text(),
    "rule": text().replace("\n", "\n--,--,--,--,--,--\n", 1),
    "blank rows": text().replace("\n", "\n\n,,,,,\n"),
    "trailing separators": text().replace("\n", ",\n"),
    "index": FRAME.to_csv(),
    "header case": text(FRAME.rename(columns=lambda name: f" {name.upper()} ")),
    "column order": text(FRAME.iloc[:, ::-1]),
    **{f"missing as {na}": text(na_rep=na) for na in ("NA", "n/a", "#N/A", "null", "-", "?")},
    "day first": text(date_format="%d/%m/%Y %H:%M"),
    "month first": text(date_format="%m/%d/%Y %I:%M %p"),
    "year first": text(date_format="%Y/%m/%d %H:%M"),
    "dotted dates": text(date_format="%d.%m.%y %H:%M"),
    "named months": text(date_format="%d %b %Y %H:%M"),
    "zoned": text(date_format="%Y-%m-%dT%H:%M:%S+02:00"),
    "serial dates": text(FRAME.assign(date=45301 + np.arange(150) / 24).drop(columns="when")),
    "newest first": text(FRAME[::-1]),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_frames_forecasts(tmp_path, form):
    expected = Forecaster("sales").update(FRAME)["prediction"]
    np.testing.assert_allclose(forecasts(tmp_path / "table", FORMS[form]), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:skipped 1 line")
def test_the_header_is_found_with_no_name_to_look_for(tmp_path):
    (tmp_path / "table").write_text("Report\nholiday,sales\nNone,1\nNone,2\n")
    assert list(next(read_table(tmp_path / "table")).columns) == ["holiday", "sales"]


def test_the_size_of_a_chunk_changes_nothing(tmp_path, monkeypatch):
    whole = forecasts(tmp_path / "table", text())
    monkeypatch.setattr(reader, "CHUNK_ROWS", 7)
    np.testing.assert_array_equal(forecasts(tmp_path / "table", text()), whole)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header with rows"),
        ("a,sales\n", "no header with rows"),
        ("1,2\n3,4\n5,6\n", "no column 'sales'"),
        ("sales,sales\n1,2\n3,4\n", "2 columns are named 'sales'"),
        ("a,sales\n1,2\n3,4\n5\n6,7\n", "line 4 has 1 cells"),
        ("a,sales\n1,2\n3,4\n5,6,7\n8,9\n", "line 4 has 3 cells"),
        ('a,sales\n1,2\n"3,4\n5,6\n', "stray quote"),
        ('a,"b,sales\n1,2,3\n4,5,6\n', "line 1 has a stray quote"),
        ("a,sales\n1,2\n3,lots\n", "line 3: 'lots' in column 'sales' is not a number"),
        ("a;sales\n1;2,5\n3;4,5\n5;6.5\n", "line 4: '6.5' in column 'sales' is not a number"),
        ("a;sales\n1;1,234\n2;2,345\n", "decimal or a thousands mark; set --decimal"),
        ("a;sales\n1;1.234\n2;2.345\n", "decimal or a thousands mark; set --decimal"),
        ("a,sales\n01/02/2024,1\n02/02/2024,2\n", "day or the month first; set --date-order"),
        ("a,sales\n01/13/2024,1\n14/01/2024,2\n", "line 3: '14/01/2024' .* is not a date"),
        (text(FRAME.assign(price=["tbd", *FRAME["price"][1:]])), "starts with 'tbd', but most"),
        (gzip.compress(text().encode())[:-30], "truncated or damaged"),
        (b"PK\x03\x04" + bytes(50), "save it as CSV"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_an_ambiguous_or_broken_table_gets_a_message(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        forecasts(tmp_path / "table", content)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:most times are repeated")
def test_options_settle_what_is_ambiguous():
    frame = pd.DataFrame({"a": ["01/02/2024"] * 3, "b": ["1", "2b", "3"], "y": ["1,234", "x", "2"]})
    spelling = Spelling(decimal=",", day_first=True, na=("x",))
    result = Forecaster("y", text=["b"], spelling=spelling).update(frame)
    np.testing.assert_array_equal(result["actual"], [1.234, np.nan, 2])
    assert result["time"][0].month == 2
