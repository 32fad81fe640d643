"""What is not data is left out with a note, and numbers are read as they are meant."""

import numpy as np
import pandas as pd
import pytest

from ctw_jax.forecast import Spelling, read_table
from ctw_jax.tables.cells.sentinels import Sentinels

HEADER, ROWS = "date,shop,y\n", "".join(f"2024-01-{day:02},Total,{day}\n" for day in range(1, 29))


def table(tmp_path, text):
    (tmp_path / "table").write_text(text)
    return pd.concat(read_table(tmp_path / "table", expect="y")).reset_index(drop=True)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ('# a "quote, date, y\n' * 300 + HEADER + ROWS, "300 line.* above the header"),
        ("# notes\n\n# more\n# " + HEADER + ROWS, "3 line.* above the header"),
        (HEADER + ROWS + "\nSource: our till\nAll rights, and so on, reserved, 2024\n", "2 footer"),
        (HEADER + ROWS + "Exported by the till,,\n", "1 footer"),
        (HEADER + ROWS + "```\n", "1 footer"),
        (HEADER + ROWS + "Total,,406\n", "1 total"),
        (HEADER + ROWS + ",Grand Total,406\n", "1 total"),
        (HEADER + ROWS + ",,406\n", "1 footer"),
        (HEADER + ROWS.replace("2024-01-08", "Week 1 total,,28\n2024-01-08"), "1 total"),
        (HEADER + ROWS.replace("2024-01-08", "# a new till\n2024-01-08"), "1 comment"),
        (HEADER + ROWS.replace("2024-01-08", HEADER + "2024-01-08"), "1 repeated header"),
        (HEADER + ROWS + ",,\n,,\n", "2 empty row.*--horizon"),
    ],
    ids=lambda value: value[-20:],
)
def test_the_data_alone_is_read(tmp_path, text, note):
    clean = table(tmp_path, HEADER + ROWS)
    assert len(clean) == 28  # A series that is called Total is data.
    with pytest.warns(UserWarning, match=note):
        pd.testing.assert_frame_equal(table(tmp_path, text), clean)


def test_a_header_or_a_label_may_start_with_a_hash(tmp_path):
    assert table(tmp_path, "#,y\n#1,5\n#2,6\n#3,7\n")["y"].tolist() == ["5", "6", "7"]


def test_text_amid_the_data_is_no_footer(tmp_path):
    with pytest.raises(ValueError, match="line 30 has 1 cells"):
        table(tmp_path, HEADER + ROWS + "a stray remark\n" + ROWS)


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["66.71K", "1.2M", "950", "$3B"], [66710, 1.2e6, 950, 3e9], "thousands"),
        (["<1", "4", ">100"], [0.5, 4, 100], "half its limit"),
        (["?0.2", "4"], [np.nan, 4], "question mark"),
    ],
)
def test_shorthand_is_a_number_with_a_note(cells, values, note):
    with pytest.warns(UserWarning, match=note):
        np.testing.assert_array_equal(Spelling().numbers(pd.Series(cells, name="y")), values)


def test_labels_that_look_like_shorthand_stay_labels():
    assert (
        set(Spelling().kinds(["1B", "2A", "2K"]))
        == set(Spelling().kinds(["<18", "18-25"]))
        == {"text"}
    )


@pytest.mark.parametrize(
    "cells", [["-200", "-200.0", "-2e2", "7"], ["-200", "-200,0", "", "7,0"], [-200, -200, -200, 7]]
)
def test_a_missing_value_matches_by_value(cells):
    spelling, column = Spelling(na=("-200",)), pd.Series(cells)
    spelling.settle([column], None)
    np.testing.assert_array_equal(spelling.numbers(column), [np.nan] * 3 + [7])


@pytest.mark.parametrize(
    ("values", "suspects"),
    [
        ([-200, 3, 900, -200], ["-200"]),
        ([-9999, -30, 40, -9999], ["-9999"]),
        ([9999, 1, 2, 9999], ["9999"]),
        ([-200, -350, 120, -200], []),
        ([999, 1001, 998, 999], []),
        ([-200, 3, 4], []),
    ],
)
def test_a_sentinel_recurs_far_from_the_other_values(values, suspects):
    watch = Sentinels()
    for half in (values[:2], values[2:]):
        watch.add(np.array(half, float))
    assert watch.suspects() == suspects
