"""Reads the tables that are not text: workbooks and Parquet."""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from ctw_jax._support.extras import require
from ctw_jax._support.files import PathLike
from ctw_jax.tables.cells.names import folded, listed
from ctw_jax.tables.files.header import SAMPLE_ROWS, Layout, Row, sheet_layout
from ctw_jax.tables.shapes import with_index
from ctw_jax.tables.time import Spelling, period_names

WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # A workbook is a zip archive, or an old Excel file.
PARQUET = b"PAR1"


def sheet(
    raw: IO[bytes], path: PathLike, expect: str | None, wanted: str | None
) -> tuple[Layout | None, list[Row]]:
    """Returns the `wanted` sheet, or else the first visible one with figures under `expect`."""
    calamine, found = require("python_calamine"), {}
    try:
        book = calamine.CalamineWorkbook.from_filelike(raw)
        for about in book.sheets_metadata:
            if wanted is None or folded(about.name) == folded(wanted):
                rows = _rows(book.get_sheet_by_name(about.name))
                layout = sheet_layout(rows, expect)
                shown = about.visible == calamine.SheetVisibleEnum.Visible
                found[about.name] = (_holds(layout, rows, expect), shown), layout, rows
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is damaged or not a workbook ({error}); save it as CSV") from None
    if not found:
        raise ValueError(f"{path} has no sheet {wanted!r}; its sheets are {book.sheet_names}")
    name = max(found, key=lambda name: found[name][0])
    merit, layout, rows = found.pop(name)
    if found:
        others = [other for other in found if found[other][0] == merit]
        note = f"read the {'' if merit[1] else 'hidden '}sheet {name!r} of {len(found) + 1}"
        note += f", and not {', '.join(map(repr, others))}, which may be meant" * bool(others)
        warnings.warn(f"{note}; --sheet chooses another", stacklevel=2)
    return layout, rows


def parquet_frames(raw: IO[bytes], path: PathLike, rows: int) -> Iterator[pd.DataFrame]:
    """Yields frames of at most so many `rows`, with their columns' own types."""
    arrow, first = require("pyarrow"), 1
    try:
        for batch in require("pyarrow.parquet").ParquetFile(raw).iter_batches(rows):
            frame = batch.to_pandas()
            nested = [field.name for field in batch.schema if arrow.types.is_nested(field.type)]
            frame = frame.assign(**{name: frame[name].map(str) for name in nested})
            yield with_index(frame).set_axis(pd.RangeIndex(first, first + len(frame), name="row"))
            first += len(frame)
    except arrow.ArrowException as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if first == 1:
        raise ValueError(f"{path} has no rows")


def _rows(sheet: Any) -> list[Row]:
    """Returns the rows of a sheet. A cell that is merged over several rows stands in each."""
    cells = [list(map(_as_text, own)) for own in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1] if left == right < len(cells[0]) else ():
            row[left] = cells[top][left]
    return list(enumerate(cells, 1))


def _holds(layout: Layout | None, rows: list[Row], expect: str | None) -> tuple[bool, ...]:
    """Whether a sheet has figures under the expected column, has that column, and has a table."""
    if layout is None:
        return ()
    line, header = layout.header
    wanted = list(map(folded, listed(expect or "", header) or period_names(header)[1]))
    places = [i for i, name in enumerate(header) if name and folded(name) in wanted]
    below = [cells[i] for _, cells in rows[line : line + SAMPLE_ROWS] for i in places if cells[i]]
    return 2 * sum(map(Spelling().is_number, below)) > len(below), bool(places), True


def _as_text(cell: Any) -> str:
    """Writes a cell as a CSV file would have it. A sheet keeps even whole numbers as floats."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell).strip()
