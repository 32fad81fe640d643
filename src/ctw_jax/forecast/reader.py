"""From text to rows: finds the separator and the header, and yields the cells in chunks."""

import collections
import contextlib
import csv
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd

from ctw_jax._files import PathLike
from ctw_jax.forecast.decoding import open_text
from ctw_jax.forecast.names import folded

CHUNK_ROWS = 8192
_SEPARATORS = ",;\t| "
_SAMPLE_LINES = 200
Row = tuple[int, list[str]]  # the line on which it ends, and its cells


class _Layout(NamedTuple):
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
    """The rows that are not blank, their cells stripped."""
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
    """Whether a row holds only dashes, as under a header."""
    return not "".join(cells).strip("-=:")


def _layout(sample: list[str], separator: str, expect: str | None) -> _Layout | None:
    """The likeliest header if `separator` is right, and how well the rows under it then fit."""
    rows: list[Row] = []
    with contextlib.suppress(ValueError):
        rows.extend(_rows(sample, separator, strict=False))
    if len(rows) < 2:
        return None
    widths = collections.Counter(len(cells) for _, cells in reversed(rows))
    width = widths.most_common(1)[0][0]
    filled = max(sum(map(bool, cells)) for _, cells in rows if len(cells) == width)
    layouts = []
    for i, (line, cells) in enumerate(rows[: min(50, len(rows) - 1)]):
        names = [folded(cell) for cell in cells if cell]
        if 2 * len(names) <= filled and not (filled == 2 and cells[0] == ""):
            continue  # a title
        below = [len(other) for _, other in rows[i + 1 :]]
        share = sum(length == len(cells) for length in below) / len(below)
        wordy = sum(any(map(str.isalpha, name)) for name in names) > len(names) / 2
        expected = expect is not None and folded(expect) in names
        fit = (expected, wordy, share > 0.5, width > 1, separator != " ", -i, share)
        layouts.append(_Layout(fit, separator, (line, cells)))
    return max(layouts, key=lambda layout: layout.fit, default=None)
