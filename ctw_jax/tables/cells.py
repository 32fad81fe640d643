"""Reads cells, as people write them, as numbers, dates and labels."""

import contextlib
import dataclasses
import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import dateutil.parser
import numpy as np
import pandas as pd

from ctw_jax.tables.names import folded

_MISSING = re.compile(
    r"|#?n[./]?a\.?|[+-]?nan|nat|null|none|nil|missing|<na>|\\n|[-\u2013\u2014?.]+|[+-]?inf(inity)?"
    r"|#(value!|div/0!|ref!|num!|null!|name\?)"
)
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# Currency and per cent signs say nothing about a number, and people type three kinds of minus.
_DECORATION = str.maketrans("\u2212\u2013\u2019", "--'", "$€£¥%")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d*)(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_DAY_ZERO = datetime.datetime(1899, 12, 30)  # A spreadsheet counts its days from here.
_SERIAL_1970, _SERIAL_2100 = 25569, 73051  # These are its numbers for the first days of two years.
_LARGEST = 1e150  # The square of a number must still be finite.
_WEAK_VOTE = 1e-9  # However many of these there are, one clear cell outvotes them.
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_AND_MONTH = re.compile(r"(?<!\d)(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)(?!\d)")
_DATE = re.compile(
    rf"([a-z]+,? )?(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    rf"(,?[ t]+{_CLOCK} ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?)?|{_CLOCK}",
    re.IGNORECASE,
)


@dataclasses.dataclass
class Spelling:
    """How a table writes its cells. A field that is None is set by the first cells that show it.

    Attributes:
      decimal: the decimal mark, "." or ",".
      day_first: whether 01/02/2024 is the first of February.
      na: further spellings of a missing value.
    """

    decimal: str | None = None
    day_first: bool | None = None
    na: tuple[str, ...] = ()

    def settle(self, columns: Iterable[pd.Series], separator: str | None) -> None:
        """Learns the decimal mark and the date order from these cells, or raises if in doubt."""
        if self.decimal is None or self.day_first is None:
            texts = sorted(
                {cell for own in columns for cell in _distinct(own) if type(cell) is str}
            )
            if self.decimal is None:
                self.decimal = _decimal_mark(texts, separator)
            if self.day_first is None:
                self.day_first = _day_first(texts)

    def is_missing(self, cell: Any) -> bool:
        """Whether a cell is empty, or is one of the ways to write a missing value."""
        if not isinstance(cell, str):
            return bool(pd.isna(cell)) or cell in (np.inf, -np.inf) or str(cell) in self.na
        return cell.strip() in self.na or bool(_MISSING.fullmatch(cell.strip().casefold()))

    def kind(self, cell: Any) -> str:
        """Says whether a cell that is not missing is a "number", a "date" or "text"."""
        if isinstance(cell, datetime.date | np.datetime64):
            return "date"
        if not isinstance(cell, str):
            return "number" if isinstance(cell, float | int | np.number | np.bool_) else "text"
        if cell.casefold() in _TRUTHS or any(_number(cell, mark) is not None for mark in ".,"):
            return "number"
        return "date" if _DATE.fullmatch(cell.strip()) else "text"

    def is_serial_day(self, cell: Any) -> bool:
        """Whether a spreadsheet would show this number as a date from 1970 to 2099."""
        number = _number(cell, self.decimal or ".") if isinstance(cell, str) else cell
        return (
            isinstance(number, float | int | np.number)
            and _SERIAL_1970 <= float(number) < _SERIAL_2100
        )

    def numbers(self, column: pd.Series) -> np.ndarray:
        """Reads a column as floats, with NaN where a cell is missing."""
        return self._parsed(column, self._as_number, np.nan, "a number").astype(float)

    def dates(self, column: pd.Series) -> pd.DatetimeIndex:
        """Reads a column as local clock times, with NaT where a cell is missing."""
        return pd.DatetimeIndex(self._parsed(column, self._as_date, None, "a date like the others"))

    def labels(self, column: pd.Series) -> np.ndarray:
        """Reads a column as labels that ignore case and spacing, with None where one is missing."""
        return self._parsed(column, folded, None, "text")

    def _parsed(
        self, column: pd.Series, parse: Callable[[Any], Any], missing: Any, what: str
    ) -> np.ndarray:
        """Parses each distinct cell once. A failure names the cell, its row and its column."""
        codes, cells = pd.factorize(column)
        values = []
        for code, cell in enumerate(cells.tolist()):
            try:
                values.append(missing if self.is_missing(cell) else parse(cell))
            except (ValueError, TypeError, OverflowError):
                place = f"{column.index.name or 'row'} {column.index[np.argmax(codes == code)]}"
                raise ValueError(
                    f"{place}: {cell!r} in column {column.name!r} is not {what}. Mend it, or if "
                    "it means a missing value, name it with --na; --text reads a column as labels"
                ) from None
        return np.array([*values, missing], object)[codes]

    def _as_number(self, cell: Any) -> float:
        value = cell
        if isinstance(cell, str):
            value = _TRUTHS.get(cell.casefold(), _number(cell, self.decimal or "."))
        if not abs(value := float(value)) < _LARGEST:
            raise OverflowError
        return value

    def _as_date(self, cell: Any) -> datetime.datetime:
        if str(cell)[4:5] == "-":
            with contextlib.suppress(ValueError):
                return datetime.datetime.fromisoformat(str(cell)).replace(tzinfo=None)
        if self.is_serial_day(cell):
            return _DAY_ZERO + datetime.timedelta(seconds=round(86400 * self._as_number(cell)))
        if self.kind(cell) != "date":
            raise ValueError
        numeric = _DAY_AND_MONTH.search(cell)
        day_first = bool(numeric and self.day_first)
        moment = dateutil.parser.parse(
            cell, default=datetime.datetime(2000, 1, 1), dayfirst=day_first, ignoretz=True
        )
        if numeric and moment.day != int(numeric[1 if day_first else 3]):
            raise ValueError  # dateutil has swapped the day and the month to make them fit.
        return moment


def _distinct(column: pd.Series) -> Iterable[Any]:
    return () if pd.api.types.is_numeric_dtype(column) else column.unique()


@functools.lru_cache(maxsize=1 << 15)
def _number(text: str, mark: str) -> float | None:
    """Reads `text` with the decimal mark `mark`, and returns None if it is not a number."""
    text = unicodedata.normalize("NFKC", text).translate(_DECORATION).strip()
    if text.startswith("(") and text.endswith(")"):  # Accountants write a minus so.
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, "."))


def _decimal_mark(texts: list[str], separator: str | None) -> str | None:
    """Chooses the decimal mark by a vote of the cells that can be read with only one of the two.

    A cell that needs the other mark is later reported as an error in its own row.
    """
    votes, doubtful = {".": 0.0, ",": 0.0}, None
    for text in texts:
        if "." in text or "," in text:
            point, comma = _number(text, "."), _number(text, ",")
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
            elif point != comma and ("," in text or separator == ";"):
                doubtful = text
            elif point != comma:
                # In a comma-separated file, 1.234 has a decimal point unless any cell says not.
                votes["."] += _WEAK_VOTE
    if doubtful and max(votes.values()) < 1:
        raise ValueError(f"{doubtful!r} may have a decimal or a thousands mark; set --decimal")
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _day_first(texts: list[str]) -> bool | None:
    """Says whether the dates have the day first, or None if no date shows it."""
    dates = [d for text in texts if (d := _DAY_AND_MONTH.search(text)) and _DATE.fullmatch(text)]
    for date in dates:
        if int(date[1]) > 12 or int(date[3]) > 12 or date[2] == ".":
            return int(date[3]) <= 12
    if doubtful := [date[0] for date in dates if int(date[1]) != int(date[3])]:
        raise ValueError(f"{doubtful[0]!r} may have the day or the month first; set --date-order")
    return None
