"""Reads columns of cells, as people write them, as numbers, dates and labels."""

import contextlib
import dataclasses
import datetime
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables import moments, numerals
from ctw_jax.tables.names import folded

_MISSING = re.compile(
    r"|#?n[./]?a\.?|[+-]?nan|nat|null|none|nil|missing|<na>|\\n|[-\u2013\u2014?.]+|[+-]?inf(inity)?"
    r"|#(value!|div/0!|ref!|num!|null!|name\?)|\? ?[\d.,]+|[\d.,]+ ?\?"
)
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_DAY_ZERO = datetime.datetime(1899, 12, 30)  # A spreadsheet counts its days from here.
_SERIAL_1970, _SERIAL_2100 = 25569, 73051  # These are its numbers for the first days of two years.
_LARGEST = 1e150  # The square of a number must still be finite.
_EVEN = 0.8  # Dates are evenly spaced if over this share of their steps are the shortest.
_SAMPLE = 100  # This many distinct values are looked at to tell what a column holds.


@dataclasses.dataclass
class Spelling:
    """How a table writes its cells. A field that is None is set by the first cells that show it.

    Attributes:
      decimal: the decimal mark, "." or ",".
      day_first: whether 01/02/2024 is the first of February.
      na: further spellings of a missing value. One that is a number matches by its value.
    """

    decimal: str | None = None
    day_first: bool | None = None
    na: tuple[str, ...] = ()

    def settle(self, columns: Iterable[pd.Series], separator: str | None) -> None:
        """Learns the decimal mark from these cells, or raises if it is in doubt."""
        if self.decimal is None:
            texts = {cell for own in columns for cell in _texts(own) if "." in cell or "," in cell}
            self.decimal = numerals.decimal_mark(sorted(texts), separator)

    def settle_dates(self, column: pd.Series) -> None:
        """Learns whether the day or the month comes first, or raises if that is in doubt."""
        if self.day_first is not None:
            return
        dates = list(filter(None, map(moments.DAY_AND_MONTH.search, _texts(column))))
        for date in dates:
            if int(date[1]) > 12 or int(date[3]) > 12 or date[2] == ".":
                self.day_first = int(date[3]) <= 12
                return
        doubtful = next((date[0] for date in dates if int(date[1]) != int(date[3])), None)
        if doubtful is None:
            return
        first, second, year = np.array([date.group(1, 3, 4) for date in dates], int).T
        day_first = _go_by_months(first, second, year)
        if day_first == _go_by_months(second, first, year):
            raise ValueError(f"{doubtful!r} may have the day or the month first; set --date-order")
        self.day_first = day_first
        warnings.warn(
            f"dates such as {doubtful!r} are read with the {'day' if self.day_first else 'month'} "
            "first, as they are then evenly spaced; --date-order overrules that",
            stacklevel=2,
        )

    def is_missing(self, cell: Any) -> bool:
        """Whether a cell is empty, or is one of the ways to write a missing value."""
        if not isinstance(cell, str):
            if bool(pd.isna(cell)) or cell in (np.inf, -np.inf) or str(cell) in self.na:
                return True
            return isinstance(cell, float | int | np.number) and cell in self._missing_numbers()
        if cell.strip() in self.na or _MISSING.fullmatch(cell.strip().casefold()):
            return True
        return bool(self.na) and self._number(cell) in self._missing_numbers()

    def kind(self, cell: Any) -> str:
        """Says whether a cell that is not missing is a "number", a "date" or "text"."""
        if isinstance(cell, datetime.date | datetime.time | np.datetime64 | pd.Period):
            return "date"
        if not isinstance(cell, str):
            return "number" if hasattr(cell, "__float__") else "text"
        if cell.casefold() in _TRUTHS or _is_number(cell, numerals.plain_number):
            return "number"
        return "date" if moments.is_moment(cell) else "text"

    def sample(self, column: pd.Series) -> list[Any]:
        """Returns the first distinct cells of a column that are not missing."""
        found = []
        for cell in column.drop_duplicates():
            if not self.is_missing(cell):
                found.append(cell)
            if len(found) == _SAMPLE:
                break
        return found

    def kinds(self, cells: list[Any]) -> list[str]:
        """Returns the `kind` of each cell. 2K and <1 are numbers only where all the others are."""
        kinds = list(map(self.kind, cells))
        others = (cell for cell, kind in zip(cells, kinds, strict=True) if kind != "number")
        if all(_is_number(str(cell), numerals.number) for cell in others):
            return ["number"] * len(cells)
        return kinds

    def is_serial_day(self, cell: Any) -> bool:
        """Whether a spreadsheet would show this number as a date from 1970 to 2099."""
        number = self._number(cell) if isinstance(cell, str) else cell
        return (
            isinstance(number, float | int | np.number)
            and _SERIAL_1970 <= float(number) < _SERIAL_2100
        )

    def numbers(self, column: pd.Series) -> np.ndarray:
        """Reads a column as floats, with NaN where a cell is missing."""
        if (self.decimal != "," and column.dtype.kind == "O") or column.dtype.kind in "biuf":
            with contextlib.suppress(ValueError, TypeError):  # Most columns need no tidying.
                values = column.to_numpy().astype(float)
                if (np.abs(values) < _LARGEST).all():
                    return np.where(np.isin(values, self._missing_numbers()), np.nan, values)
        values = self.parsed(column, self._as_number, np.nan, "a number").astype(float)
        self._note_shorthand(column)
        return values

    def dates(self, column: pd.Series) -> pd.DatetimeIndex:
        """Reads a column as local clock times, with NaT where a cell is missing."""

        def local(cell: Any) -> datetime.datetime:
            return self.moment(cell).time.replace(tzinfo=None)

        return pd.DatetimeIndex(self.parsed(column, local, None, "a date like the others"))

    def labels(self, column: pd.Series) -> np.ndarray:
        """Reads a column as labels that ignore case and spacing, with None where one is missing."""
        return self.parsed(column, folded, None, "text")

    def moment(self, cell: Any, year_first: bool = False) -> moments.Moment:
        """Reads one cell as a time, or raises ValueError."""
        if isinstance(cell, pd.Period):
            cell = cell.start_time
        if isinstance(cell, str) and cell[4:5] == "-":
            return moments.parse(cell)
        if self.is_serial_day(cell):
            seconds = round(86400 * self._as_number(cell))
            return moments.Moment(_DAY_ZERO + datetime.timedelta(seconds=seconds))
        return moments.parse(str(cell), bool(self.day_first), year_first)

    def parsed(
        self, column: pd.Series, parse: Callable[[Any], Any], missing: Any, what: str
    ) -> np.ndarray:
        """Parses each distinct cell once. A failure names the cell, its row and its column."""
        codes, cells = pd.factorize(column)
        values = np.full(len(cells) + 1, missing, object)
        for code, cell in enumerate(cells.tolist()):
            try:
                values[code] = missing if self.is_missing(cell) else parse(cell)
            except (ValueError, TypeError, OverflowError):
                raise ValueError(
                    f"{place(column, codes == code)}: {cell!r} in column {column.name!r} is not "
                    f"{what}. Mend it, or if it means a missing value, name it with --na; --text "
                    "reads a column as labels"
                ) from None
        return values[codes]

    def _number(self, text: str) -> float | None:
        return numerals.number(text, self.decimal or ".")

    def _missing_numbers(self) -> list[float]:
        values = (numerals.plain_number(str(text), ".") for text in self.na)
        return [value for value in values if value is not None]

    def _as_number(self, cell: Any) -> float:
        value = _TRUTHS.get(cell.casefold(), self._number(cell)) if isinstance(cell, str) else cell
        if not abs(number := float(value)) < _LARGEST:  # type: ignore[arg-type]
            raise OverflowError
        return number

    def _note_shorthand(self, column: pd.Series) -> None:
        """Says how ?5, 2K and <1 were read. The words hold no cell, so that they are given once."""
        if any("?" in text and text.strip("? .") for text in _texts(column) if text[:1] != "#"):
            rule = "a number with a question mark is read as missing"
            warnings.warn(f"in column {column.name!r}, {rule}", stacklevel=3)
        odd = [text for text in _texts(column) if text[:1] in "<>" or text[-1:].isalpha()]
        odd = [text for text in odd if not self.is_missing(text) and self._number(text) is not None]
        if any(text[0] in "<>" for text in odd):
            rule = "bounds; one such as <1 is read as half its limit, and any other as the limit"
            warnings.warn(f"column {column.name!r} has {rule}", stacklevel=3)
        if any(text[-1].isalpha() for text in odd):
            rule = "K, M, B and T are read as thousands, millions, billions and trillions"
            warnings.warn(f"in column {column.name!r}, {rule}", stacklevel=3)


def place(column: pd.Series, where: np.ndarray) -> str:
    """Names the first row of `column` in which `where` is true, such as "line 12"."""
    return f"{column.index.name or 'row'} {column.index[np.argmax(where)]}"


def _go_by_months(day: np.ndarray, month: np.ndarray, year: np.ndarray) -> bool:
    """Whether dates keep to one day of the month, and go evenly from one year into the next."""
    steps = np.diff(np.unique(12 * year + month))
    even = len(steps) > 1 and np.mean(steps == steps.min()) > _EVEN
    return bool(even and np.ptp(day) == 0 and np.ptp(year) > 0)


def _texts(column: pd.Series) -> list[str]:
    cells = () if column.dtype.kind != "O" else column.unique()
    return [cell for cell in cells if isinstance(cell, str)]


def _is_number(text: str, read: Callable[[str, str], float | None]) -> bool:
    return read(text, ".") is not None or read(text, ",") is not None
