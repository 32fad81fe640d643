"""Reads the tables that are not text: workbooks and Parquet."""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from ctw_jax._support.extras import require
from ctw_jax._support.files import PathLike
from ctw_jax.tables.header import Layout, Row, sheet_layout

WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # A workbook is a zip archive, or an old Excel file.
PARQUET = b"PAR1"


def sheet(raw: IO[bytes], path: PathLike, expect: str | None) -> tuple[Layout | None, list[Row]]:
    """Returns the first sheet that has the column `expect`, or else the first that has a table."""
    calamine = require("python_calamine")
    found = []
    try:
        book = calamine.CalamineWorkbook.from_filelike(raw)
        for name in book.sheet_names:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = [(line, list(map(_as_text, own))) for line, own in enumerate(cells, 1)]
            if layout := sheet_layout(rows, expect):
                found.append((name, layout, rows))
                if layout.fit[0] or expect is None:
                    break
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is damaged or not a workbook ({error}); save it as CSV") from None
    if not found:
        return None, []
    name, layout, rows = max(found, key=lambda one: one[1].fit[0])
    if len(book.sheet_names) > 1:
        warnings.warn(f"read the sheet {name!r} of {len(book.sheet_names)}", stacklevel=2)
    return layout, rows


def parquet_frames(raw: IO[bytes], path: PathLike, rows: int) -> Iterator[pd.DataFrame]:
    """Yields frames of at most so many `rows`, with their columns' own types."""
    arrow, first = require("pyarrow"), 1
    try:
        for batch in require("pyarrow.parquet").ParquetFile(raw).iter_batches(rows):
            frame = batch.to_pandas()
            nested = [field.name for field in batch.schema if arrow.types.is_nested(field.type)]
            frame = frame.assign(**{name: frame[name].map(str) for name in nested})
            if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
                frame = frame.reset_index(names=[name or "time" for name in frame.index.names])
            yield frame.set_axis(pd.RangeIndex(first, first + len(frame), name="row"))
            first += len(frame)
    except arrow.ArrowException as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if first == 1:
        raise ValueError(f"{path} has no rows")


def _as_text(cell: Any) -> str:
    """Writes a cell as a CSV file would have it. A sheet keeps even whole numbers as floats."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell).strip()
