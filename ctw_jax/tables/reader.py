"""Splits text into rows. It finds the separator and the header, and yields cells in chunks."""

import collections
import contextlib
import csv
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd

from ctw_jax._support.files import PathLike
from ctw_jax.tables.decoding import open_text
from ctw_jax.tables.names import folded

CHUNK_ROWS = 8192  # Only this many rows are in memory at a time.
_SEPARATORS = ",;\t| "
_SAMPLE_LINES = 200  # The layout is judged from this many lines,
_HEADER_ROWS = 50  # and the header must be among this many rows.
Row = tuple[int, list[str]]  # A row is the number of the line on which it ends, and its cells.


class _Layout(NamedTuple):
    """A guess at the separator and the header. Of several, the one with the greatest `fit` wins."""

    fit: tuple[float, ...]
    separator: str
    header: Row


def read_table(
    path: PathLike, *, expect: str | None = None, encoding: str | None = None
) -> Iterator[pd.DataFrame]:
    """Reads a delimited file as people save it, in flat memory.

    Args:
      path: a file, perhaps compressed, or "-" for standard input.
      expect: the name of one column, which helps to find the header.
      encoding: by default it is detected.

    Yields:
      Frames of strings, indexed by line number. Blank rows and nameless columns are left out.
    """
    with open_text(path, encoding) as text:
        sample = list(itertools.islice(text, _SAMPLE_LINES))
        layouts = [found for s in _SEPARATORS if (found := _layout(sample, s, expect))]
        if not layouts:
            raise ValueError(f"{path} has no header with rows under it")
        _, separator, (header_line, header) = max(layouts, key=lambda layout: layout.fit)
        named = [i for i, name in enumerate(header) if name]
        text.seek(0)
        rows: Iterator[Row] = (
            row for row in _rows(text, separator, strict=True) if row[0] > header_line
        )
        rows = itertools.dropwhile(lambda row: len(named) > 1 and _is_rule(row[1]), rows)
        while chunk := list(itertools.islice(rows, CHUNK_ROWS)):
            for line, cells in chunk:
                if len(cells) <= named[-1] or any(cells[len(header) :]):
                    raise ValueError(
                        f"line {line} has {len(cells)} cells, but the header on line "
                        f"{header_line} has {len(header)} (separated by {separator!r})"
                    )
            frame = pd.DataFrame(
                [[cells[i] for i in named] for _, cells in chunk],
                index=pd.Index([line for line, _ in chunk], name="line"),
                columns=[header[i] for i in named],
                dtype=object,
            )
            frame.attrs["separator"] = separator
            yield frame


def _rows(lines: Iterable[str], separator: str, *, strict: bool) -> Iterator[Row]:
    """Yields the rows that are not blank, with their cells stripped."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 0
    try:
        for raw in reader:
            line, cells = reader.line_num, [cell.strip().strip("\x1a\ufeff") for cell in raw]
            if any(cells):
                yield line, cells
    except csv.Error as error:
        raise ValueError(f"the row after line {line} has a stray quote: {error}") from None


def _is_rule(cells: list[str]) -> bool:
    """Whether a row holds only dashes, as a line under a header does."""
    return not "".join(cells).strip("-=:")


def _layout(sample: list[str], separator: str, expect: str | None) -> _Layout | None:
    """Finds the likeliest header, supposing that `separator` is right.

    In falling order of importance, a header is better if it has the expected column, is made of
    words, is as wide as most rows below it, has several columns, is not split at spaces, and comes
    early.
    """
    rows: list[Row] = []
    with contextlib.suppress(ValueError):
        rows.extend(_rows(sample, separator, strict=False))
    if len(rows) < 2:
        return None
    widths = collections.Counter(len(cells) for _, cells in reversed(rows))
    width = widths.most_common(1)[0][0]
    filled = max(sum(map(bool, cells)) for _, cells in rows if len(cells) == width)
    layouts = []
    for i, (line, cells) in enumerate(rows[: min(_HEADER_ROWS, len(rows) - 1)]):
        names = [folded(cell) for cell in cells if cell]
        if 2 * len(names) <= filled and not (filled == 2 and cells[0] == ""):
            continue  # A row with so few cells is a title.
        below = [len(other) for _, other in rows[i + 1 :]]
        share = sum(length == len(cells) for length in below) / len(below)
        wordy = sum(any(map(str.isalpha, name)) for name in names) > len(names) / 2
        expected = expect is not None and folded(expect) in names
        fit = (expected, wordy, share > 0.5, width > 1, separator != " ", -i, share)
        layouts.append(_Layout(fit, separator, (line, cells)))
    return max(layouts, key=lambda layout: layout.fit, default=None)
