"""Short and awkward files read as they were written, or are refused."""

import io
import warnings

import pytest

from ctw_jax.tables.files.decoding import as_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# Judged as prose, each of these looks best in some code page other than its own.
SHORT = [
    "t|y|m²\n0|1.0|m²\n",
    "t;y;ÄÖÜ\r\n0;307.0;ÄÖÜ\r\n",
    "t\tsales\tstore\n0\t4.0\t€\n",
    "Datum\ty\t<1\n0\t83.0\t™\n",
    "date,sales,store\n0,366.1,Größe",
]


def decoded(content, encoding=None):
    with as_text(io.BytesIO(content), "table.csv", encoding) as text:
        return text.read()


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_short_table_is_read_as_written_and_only_cp1252_draws_a_note(encoding):
    for text in SHORT:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            assert decoded(text.encode(encoding)) == text
        assert ["read as cp1252" in str(n.message) for n in notes] == [True] * (
            encoding == "cp1252"
        )


@pytest.mark.filterwarnings("ignore:table.csv is not UTF-8")
@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_the_first_accent_may_come_late_or_on_the_edge_of_a_block(encoding):
    word = "€é" if encoding == "cp1252" else "€😀"
    for length in [*range(2**15 - 4, 2**15), *range(2**16 - 8, 2**16), 200_000]:
        text = ("a,1\n" * length)[:length] + word + ",2\n"
        assert decoded(text.encode(encoding)) == text


def test_another_code_page_must_be_named():
    text = "店、売上\n東京、1\n"
    with pytest.raises(ValueError, match="not text in UTF-8, UTF-16 or cp1252; see --encoding"):
        decoded(text.encode("shift_jis"))
    assert decoded(text.encode("shift_jis"), "shift_jis") == text
