"""Tells the data under a header from units, comments, totals and footers."""

import functools
import itertools
import re
import warnings
from collections.abc import Iterator

from ctw_jax.tables.cells.names import folded, listed
from ctw_jax.tables.files.header import SAMPLE_ROWS, Layout, Row
from ctw_jax.tables.time import Spelling

_TOTAL = re.compile(
    r"(.* )?((grand |sub-? ?)?totals?|sum|summe|gesamt|totale|totaal|average|mean)\b.*",
    re.IGNORECASE,
)
_LONGEST_FOOTER = 100  # More odd rows than this in a run are not a footer.
_SHOWN = 40  # A note quotes this many characters of a row.
_SPELLING = Spelling()


def data_rows(rows: Iterator[Row], layout: Layout, expect: str | None) -> Iterator[Row]:
    """Yields the rows of data, and gives a note on those that it leaves out.

    A row that may be part of a footer is held back. If data follows, it was not, and is judged as
    any other row.

    Raises:
      ValueError: if a row has too few cells or too many.
    """
    rows = itertools.dropwhile(lambda row: len(row[1]) > 1 and _is_rule(row[1]), rows)
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    judge = _Judge([cells for _, cells in sample if any(cells)], layout, expect)
    held: list[Row] = []
    skipped: dict[str, tuple[int, Row]] = {}
    blanks, begun = 0, False

    def skip(kind: str, row: Row) -> None:
        count, first = skipped.get(kind, (0, row))
        skipped[kind] = count + 1, first

    for row in itertools.chain(sample, rows):
        if not any(row[1]):
            blanks += 1
            continue
        kind = judge.kind(row[1])
        if not (begun or held) and kind in ("data", "footer") and judge.are_units(row[1]):
            kind = "units"
        if kind in ("units", "comment", "total", "repeated header"):
            skip(kind, row)
        elif kind == "footer" and len(held) < _LONGEST_FOOTER:
            held.append(row)
        else:
            yield from map(judge.checked, [*held, row])
            held, blanks, begun = [], 0, True
    for row in held:
        skip("footer", row)
    for kind, (count, (line, cells)) in skipped.items():
        text = " ".join(filter(None, cells))[:_SHOWN]
        warnings.warn(f"skipped {count:,} {kind} row(s), from line {line}: {text!r}", stacklevel=2)
    if blanks:
        note = "at the end; a row to forecast needs its time, or use --horizon"
        warnings.warn(f"skipped {blanks:,} empty row(s) {note}", stacklevel=2)


class _Judge:
    """Knows from a sample of rows which columns hold numbers or dates."""

    def __init__(self, sample: list[list[str]], layout: Layout, expect: str | None) -> None:
        self.layout, self.header = layout, layout.header[1]
        self.named = [i for i, name in enumerate(self.header) if name]
        sample = [cells for cells in sample if self._fits(cells)]
        kinds = {i: [_kind(cells[i]) for cells in sample] for i in self.named}
        most = {i: max(("text", "number", "date"), key=kinds[i].count) for i in self.named}
        self.figures = {i for i in self.named if most[i] != "text"}
        self.dates = [i for i in self.named if most[i] == "date"][:1]
        self.labels = {cells[self.named[0]] for cells in sample[:-1]}
        targets = list(map(folded, listed(expect or "", self.header)))
        self.target = [i for i in self.named if folded(self.header[i]) in targets]

    def kind(self, cells: list[str]) -> str:
        """Returns "data", "comment", "total", "repeated header", or "footer" if it may be one."""
        fits = self._fits(cells)
        # Nearly every row has a figure in its date column, or else in its first one.
        key = cells[(self.dates or self.named)[0]] if fits else ""
        if key[:1].isdigit() and not (key[-1].isalpha() and _TOTAL.fullmatch(key)):
            return "data"
        first = next(i for i, cell in enumerate(cells) if cell)
        text, undated = cells[first], fits and any(not cells[i] for i in self.dates)
        if cells in (self.header, ["", *self.header[1:]]):
            return "repeated header"
        wordy = _kind(text) == "text" and bool(re.search(r"[^\W\d]{3}|^[#*]", text))
        alone = len(self.named) > 1 and sum(map(bool, cells)) == 1
        misplaced = wordy and (not fits or alone or first in self.figures)
        if misplaced and text.startswith("#"):
            return "comment"
        totals = [i for i, cell in enumerate(cells[:3]) if _TOTAL.fullmatch(cell)]
        if totals and (undated or self.figures.intersection(totals)):
            return "total"
        new_total = first in totals and not self.dates and text not in self.labels
        unlabelled_total = undated and any(cells[i] for i in self.target)
        if misplaced and len(self.named) == 1 and " " not in text:
            return "data"  # In a lone column, one stray word is more likely a mistake.
        return (
            "footer" if misplaced or new_total or unlabelled_total or _is_rule(cells, 3) else "data"
        )

    def are_units(self, cells: list[str]) -> bool:
        """Whether a row has words where the others have figures, and no figure at all."""
        kinds = {_kind(cells[i]) for i in self.figures} if self._fits(cells) else set()
        return len(self.named) > 1 and kinds - {None} == {"text"}

    def checked(self, row: Row) -> Row:
        """Returns the cells of the named columns."""
        line, cells = row
        if not self._fits(cells):
            by = f" (separated by {self.layout.separator!r})" * bool(self.layout.separator)
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header on line "
                f"{self.layout.header[0]} has {len(self.header)}{by}"
            )
        return row if len(cells) == len(self.named) else (line, [cells[i] for i in self.named])

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) > self.named[-1] and not any(cells[len(self.header) :])


@functools.lru_cache(maxsize=1 << 10)
def _kind(cell: str) -> str | None:
    return None if _SPELLING.is_missing(cell) else _SPELLING.kinds([cell])[0]


def _is_rule(cells: list[str], least: int = 0) -> bool:
    """Whether a row holds only dashes, as a line under a header does."""
    return len(text := "".join(cells)) >= least and not text.strip("-=:`")
