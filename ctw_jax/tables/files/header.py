"""Splits text into rows, and finds the header among the first of them."""

import collections
import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ctw_jax.tables.cells.names import folded, listed
from ctw_jax.tables.time import period_names

SAMPLE_ROWS = 200  # The layout is judged from this many rows,
_HEADER_ROWS = 50  # and the header must be among this many, not counting comments.
_COMMENT = re.compile(r'"?#(?!\d|N/A)')
_SEPARATORS = ",;\t| "
Row = tuple[int, list[str]]  # A row is the number of the line on which it ends, and its cells.


class Layout(NamedTuple):
    """A guess at the separator and the header. Of several, the one with the greatest `fit` wins."""

    fit: tuple[float, ...]
    separator: str | None
    header: Row


def split(lines: Iterable[str], separator: str, *, strict: bool, first: int = 1) -> Iterator[Row]:
    """Yields the rows that are not blank lines, with their cells stripped."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first - 1
    try:
        for raw in reader:
            line = first - 1 + reader.line_num
            if len(raw) > 1 or "".join(raw).strip("\x1a\ufeff \t"):
                yield line, [cell.strip().strip("\x1a\ufeff") for cell in raw]
    except csv.Error as error:
        # A quote that is never closed also makes a huge cell, but one of many lines.
        is_huge = "field limit" in str(error) and first - 1 + reader.line_num == line + 1
        fault = "a cell that is too long" if is_huge else "a stray quote"
        raise ValueError(f"the row after line {line} has {fault}: {error}") from None


def text_layout(lines: Iterator[str], expect: str | None) -> Layout | None:
    """Finds the separator and the header of a text file."""
    sample: list[str] = []
    first, comment = 1, None
    for number, line in enumerate(lines, 1):
        sample.append(line)
        # Of the comments at the top, only the last is kept, as it may be the header.
        if _COMMENT.match(line) and not "".join(sample[comment is not None : -1]).strip():
            sample, first, comment = [line], number, number
        if len(sample) == SAMPLE_ROWS:
            break
    if comment and sample[0].startswith("# "):
        sample[0] = sample[0].lstrip("# ")
    layouts = []
    for separator in _SEPARATORS:
        rows: list[Row] = []
        with contextlib.suppress(ValueError):
            rows.extend(split(sample[:1], separator, strict=False, first=first) if comment else ())
            rest = sample[1:] if comment else sample
            rows.extend(split(rest, separator, strict=False, first=first + bool(comment)))
        layouts += _layouts([row for row in rows if any(row[1])], separator, expect, comment)
    best = max(layouts, key=lambda layout: layout.fit, default=None)
    # An open quote swallows the lines below it, so that no separator gives a header.
    for number, line in enumerate(sample, first) if expect and not (best and best.fit[0]) else ():
        if line.count('"') % 2 and folded(expect) in folded(line):
            raise ValueError(f"line {number} has a stray quote: {line.strip()[:80]!r}")
    return best


def sheet_layout(rows: list[Row], expect: str | None) -> Layout | None:
    """Finds the header among the rows of a sheet."""
    rows = [row for row in rows if any(row[1]) and not row[1][0].startswith("# ")][:SAMPLE_ROWS]
    return max(_layouts(rows, None, expect, None), key=lambda layout: layout.fit, default=None)


def _layouts(
    rows: list[Row], separator: str | None, expect: str | None, comment: int | None
) -> list[Layout]:
    """Rates each row as the header, supposing that `separator` is right.

    In falling order of importance, a header is better if it has the expected column, is made of
    names, is as wide as most rows below it, is not the `comment` line, has several columns, is not
    split at spaces, and comes early.
    """
    if len(rows) < 2:
        return []
    widths = collections.Counter(len(cells) for _, cells in reversed(rows))
    width = widths.most_common(1)[0][0]
    filled = max(sum(map(bool, cells)) for _, cells in rows if len(cells) == width)
    layouts = []
    for i, (line, cells) in enumerate(rows[: min(_HEADER_ROWS, len(rows) - 1)]):
        names = list(filter(None, cells))
        if 2 * len(names) <= filled and not (filled == 2 and cells[0] == ""):
            continue  # A row with so few cells is a title.
        below = [len(other) for _, other in rows[i + 1 :]]
        share = sum(length == len(cells) for length in below) / len(below)
        expected = expect is not None and bool(listed(expect, names))
        if line == comment and (share <= 0.5 or (len(cells) == 1 and not expected)):
            continue
        named = is_header(cells)
        fit = (expected, named, share > 0.5, line != comment, width > 1, separator != " ")
        if named and not cells[0]:
            cells = [_corner(names, [other[0] for _, other in rows[i + 1 :]]), *cells[1:]]
        layouts.append(Layout((*fit, -i, share), separator, (line, cells)))
    return layouts


def _corner(names: list[str], first_column: list[str]) -> str:
    """Names a first column that has no name, if it holds the times or a wide table's series."""
    labels = list(dict.fromkeys(filter(None, first_column)))
    is_series = period_names(names)[0] and not all(map(str.isdigit, labels))
    name = period_names(labels)[0] or "series" * bool(is_series)
    return "" if listed(name, names) else name


def is_header(cells: list[str]) -> bool:
    """Whether most of the cells that are filled have a letter, or are periods in their order."""
    filled = [cell for cell in cells if cell]
    wordy = sum(any(map(str.isalpha, cell)) for cell in filled) > len(filled) / 2
    return wordy or bool(period_names(filled)[1])
