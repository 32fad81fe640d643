"""How a table writes its cells, its dates among them."""

import dataclasses
import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables.cells.errors import UnreadableError
from ctw_jax.tables.cells.reading import CellReader, texts
from ctw_jax.tables.time import moments
from ctw_jax.tables.time.roles import speaks_of_date

_DAY_ZERO = datetime.datetime(1899, 12, 30)  # A spreadsheet counts its days from here.
_SERIAL_1970, _SERIAL_2100 = 25569, 73051  # These are its numbers for the first days of two years.
_EVEN = 0.8  # Dates are evenly spaced if over this share of their steps are the shortest.
_LEAST_TEXT = 0.2  # A text column with a smaller share of text probably has a stray first cell.


@dataclasses.dataclass
class Spelling(CellReader):
    """How a table writes its cells. A field that is None is set by the first cells that show it.

    Attributes:
      decimal: the decimal mark, "." or ",".
      day_first: whether 01/02/2024 is the first of February.
      na: further spellings of a missing value. One that is a number matches by its value.
      code_page: the encoding in which `fit` reads a file that is not in Unicode.
    """

    decimal: str | None = None
    day_first: bool | None = None
    na: tuple[str, ...] = ()
    code_page: str = "cp1252"

    def settle_dates(self, column: pd.Series) -> None:
        """Learns whether the day or the month comes first, or raises if that is in doubt."""
        if self.day_first is not None:
            return
        dates = list(filter(None, map(moments.DAY_AND_MONTH.search, texts(column))))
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
            raise UnreadableError(
                f"{doubtful!r} may have the day or the month first", "; set --date-order"
            )
        self.day_first = day_first
        warnings.warn(
            f"dates such as {doubtful!r} are read with the {'day' if self.day_first else 'month'} "
            "first, as they are then evenly spaced; --date-order overrules that",
            stacklevel=2,
        )

    def kind(self, cell: Any) -> str:
        """Says whether a cell that is not missing is a "number", a "date" or "text"."""
        if isinstance(cell, datetime.date | datetime.time | np.datetime64 | pd.Period):
            return "date"
        if self.is_number(cell):
            return "number"
        return "date" if isinstance(cell, str) and moments.is_moment(cell) else "text"

    def kinds(self, cells: list[Any]) -> list[str]:
        """Returns the `kind` of each cell. 2K and <1 are numbers only where all the others are."""
        if all(self.is_number(cell, shorthand=True) for cell in cells):
            return ["number"] * len(cells)
        return list(map(self.kind, cells))

    def column_kind(self, column: pd.Series) -> str | None:
        """Returns the kind of a column's first value, or None if it has no value."""
        if not (values := self.sample(column)):
            return None
        kinds = self.kinds(values)
        if kinds[0] == "text" and kinds.count("text") < _LEAST_TEXT * len(kinds):
            raise ValueError(
                f"column {column.name!r} starts with {values[0]!r}, but most of it is not text. If "
                "that means a missing value, name it with --na; --text reads it as categories"
            )
        return "date" if speaks_of_date(column.name) and self.is_serial_day(values[0]) else kinds[0]

    def is_serial_day(self, cell: Any) -> bool:
        """Whether a spreadsheet would show this number as a date from 1970 to 2099."""
        number = self._number(cell) if isinstance(cell, str) else cell
        return (
            isinstance(number, float | int | np.number)
            and _SERIAL_1970 <= float(number) < _SERIAL_2100
        )

    def dates(self, column: pd.Series) -> pd.DatetimeIndex:
        """Reads a column as local clock times, with NaT where a cell is missing."""

        def local(cell: Any) -> datetime.datetime:
            return self.moment(cell).time.replace(tzinfo=None)

        return pd.DatetimeIndex(self.parsed(column, local, None, "a date like the others"))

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


def _go_by_months(day: np.ndarray, month: np.ndarray, year: np.ndarray) -> bool:
    """Whether dates keep to one day of the month, and go evenly from one year into the next."""
    steps = np.diff(np.unique(12 * year + month))
    even = len(steps) > 1 and np.mean(steps == steps.min()) > _EVEN
    return bool(even and np.ptp(day) == 0 and np.ptp(year) > 0)
