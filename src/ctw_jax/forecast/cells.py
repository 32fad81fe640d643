"""From cells as people write them to numbers, dates and labels."""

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

from ctw_jax.forecast.names import folded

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
_DAY_ZERO = datetime.datetime(1899, 12, 30)  # of a spreadsheet's serial dates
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
    """How a table writes its cells. What is None is settled by the first cells that show it.

    Attributes:
      decimal: the decimal mark, "." or ",".
      day_first: whether 01/02/2024 is the first of February.
      na: further spellings of a missing value.
    """

    decimal: str | None = None
    day_first: bool | None = None
    na: tuple[str, ...] = ()

    def settle(self, columns: Iterable[pd.Series], separator: str | None) -> None:
        """Learns what these cells show, and raises if they are ambiguous."""
        if self.decimal is None or self.day_first is None:
            texts = sorted(
                {cell for own in columns for cell in _distinct(own) if type(cell) is str}
            )
            if self.decimal is None:
                self.decimal = _decimal_mark(texts, separator)
            if self.day_first is None:
                self.day_first = _day_first(texts)

    def is_missing(self, cell: Any) -> bool:
        if not isinstance(cell, str):
            return bool(pd.isna(cell)) or cell in (np.inf, -np.inf) or str(cell) in self.na
        return cell.strip() in self.na or bool(_MISSING.fullmatch(cell.strip().casefold()))

    def kind(self, cell: Any) -> str:
        """Whether a cell that is not missing is a "number", a "date" or "text"."""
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
        return isinstance(number, float | int | np.number) and 25569 <= float(number) < 73051

    def numbers(self, column: pd.Series) -> np.ndarray:
        """Floats, with NaN where a cell is missing."""
        return self._parsed(column, self._as_number, np.nan, "a number").astype(float)

    def dates(self, column: pd.Series) -> pd.DatetimeIndex:
        """Local clock times, with NaT where a cell is missing."""
        return pd.DatetimeIndex(self._parsed(column, self._as_date, None, "a date like the others"))

    def labels(self, column: pd.Series) -> np.ndarray:
        """Strings without differences of case or spacing, with None where a cell is missing."""
        return self._parsed(column, folded, None, "text")

    def _parsed(
        self, column: pd.Series, parse: Callable[[Any], Any], missing: Any, what: str
    ) -> np.ndarray:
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
        if not abs(value := float(value)) < 1e150:  # its square must be finite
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
            raise ValueError  # dateutil has swapped the day and the month to make them fit
        return moment


def _distinct(column: pd.Series) -> Iterable[Any]:
    return () if pd.api.types.is_numeric_dtype(column) else column.unique()


@functools.lru_cache(maxsize=1 << 15)
def _number(text: str, mark: str) -> float | None:
    text = unicodedata.normalize("NFKC", text).translate(_DECORATION).strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, "."))


def _decimal_mark(texts: list[str], separator: str | None) -> str | None:
    """The mark that most cells can only be read with. The others will be errors where they are."""
    votes, doubtful = {".": 0.0, ",": 0.0}, None
    for text in texts:
        if "." in text or "," in text:
            point, comma = _number(text, "."), _number(text, ",")
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
            elif point != comma and ("," in text or separator == ";"):
                doubtful = text
            elif point != comma:
                votes["."] += 1e-9  # 1.234 in a comma-separated file: a point, unless outvoted
    if doubtful and max(votes.values()) < 1:
        raise ValueError(f"{doubtful!r} may have a decimal or a thousands mark; set --decimal")
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _day_first(texts: list[str]) -> bool | None:
    dates = [d for text in texts if (d := _DAY_AND_MONTH.search(text)) and _DATE.fullmatch(text)]
    for date in dates:
        if int(date[1]) > 12 or int(date[3]) > 12 or date[2] == ".":
            return int(date[3]) <= 12
    if doubtful := [date[0] for date in dates if int(date[1]) != int(date[3])]:
        raise ValueError(f"{doubtful[0]!r} may have the day or the month first; set --date-order")
    return None
