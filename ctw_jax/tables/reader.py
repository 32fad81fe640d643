"""Reads a table from a file of any kind, and yields its cells in chunks."""

import itertools
import warnings
from collections.abc import Iterator
from typing import IO

import pandas as pd

from ctw_jax._support.files import PathLike
from ctw_jax.tables.files import binary, header
from ctw_jax.tables.files.data_rows import data_rows
from ctw_jax.tables.files.decoding import CODE_PAGE, as_text, head_of, open_bytes

CHUNK_ROWS = 8192  # Only this many rows are in memory at a time.


def read_table(
    path: PathLike,
    *,
    expect: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Iterator[pd.DataFrame]:
    """Reads a delimited file, a workbook or Parquet, as people save them.

    All but a workbook are read in flat memory. Rows that are not data are left out with a warning.

    Args:
      path: a file, perhaps compressed, or "-" for standard input.
      expect: the name of one column, which helps to find the header and the sheet.
      encoding: by default it is detected.
      sheet: a workbook's sheet. By default it is the first visible one that has the table.

    Yields:
      Frames of strings, indexed by line number, with no blank rows or nameless columns. The
      columns of a Parquet file keep their types.
    """
    with open_bytes(path) as raw:
        yield from frames(raw, path, expect, encoding, sheet)


def frames(
    raw: IO[bytes],
    path: PathLike,
    expect: str | None,
    encoding: str | None,
    sheet: str | None,
    code_page: str = CODE_PAGE,
) -> Iterator[pd.DataFrame]:
    """Like `read_table`, for a file that is open. Each call starts at the top."""
    head = head_of(raw)
    if sheet is not None and not head.startswith(binary.WORKBOOK):
        raise ValueError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
    if head.startswith(binary.PARQUET + b"\x15"):
        yield from binary.parquet_frames(raw, path, CHUNK_ROWS)
    elif head.startswith(binary.WORKBOOK):
        layout, cells = binary.sheet(raw, path, expect, sheet)
        layout = _checked(layout, path, expect)
        yield from _chunks((row for row in cells if row[0] > layout.header[0]), layout, expect)
    elif head.startswith(b"%PDF"):
        raise ValueError(f"{path} is a document; save its table as CSV")
    else:
        with as_text(raw, path, encoding, code_page) as text:
            layout = _checked(header.text_layout(text, expect), path, expect)
            text.seek(0)
            first = layout.header[0] + 1
            lines = itertools.islice(text, first - 1, None)
            rows = header.split(lines, layout.separator or ",", strict=True, first=first)
            yield from _chunks(rows, layout, expect)


def _checked(layout: header.Layout | None, path: PathLike, expect: str | None) -> header.Layout:
    if layout is None:
        raise ValueError(f"{path} has no header with rows under it")
    line, cells = layout.header
    if expect is not None and not layout.fit[0] and not header.is_header(cells):
        raise ValueError(
            f"there is no column {expect!r}, as {path} has no header row: line {line} is already "
            "data. Add a row of names above it"
        )
    if line > 1:
        warnings.warn(f"skipped {line - 1:,} line(s) above the header", stacklevel=3)
    return layout


def _chunks(
    rows: Iterator[header.Row], layout: header.Layout, expect: str | None
) -> Iterator[pd.DataFrame]:
    rows = data_rows(rows, layout, expect)
    while chunk := list(itertools.islice(rows, CHUNK_ROWS)):
        frame = pd.DataFrame(
            [cells for _, cells in chunk],
            index=pd.Index([line for line, _ in chunk], name="line"),
            columns=[name for name in layout.header[1] if name],
            dtype=object,
        )
        frame.attrs["separator"] = layout.separator
        yield frame
