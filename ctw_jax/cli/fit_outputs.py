"""Where the results of `ctw-jax fit` go as they come: the table, the chart and the progress bar."""

import csv
from typing import IO, Any

import pandas as pd

from ctw_jax.forecast.chart import Chart

# A spreadsheet takes a cell that starts with one of these for a formula, unless a ' comes first.
_FORMULA_STARTS = tuple("=+-@\t\r")


class Outputs:
    """Writes the results to `table`, which is a scratch file or None, and gathers the chart."""

    def __init__(self, table: IO[bytes] | None, draws: bool, bar: Any) -> None:
        self.table, self._bar = table, bar
        self.chart = Chart() if draws else None
        self._columns: list[str] | None = None
        self._has_clock = False

    def restart(self) -> None:
        """Forgets the results so far."""
        if self.table:
            self.table.seek(0)
            self.table.truncate()
        self.chart, self._columns, self._bar.n = self.chart and Chart(), None, 0

    def add(self, result: pd.DataFrame) -> None:
        """Takes in the next results."""
        if self.table:
            first, self._columns = self._columns is None, self._columns or list(result.columns)
            shown = self._for_a_spreadsheet(result[self._columns].copy())
            shown.to_csv(self.table, header=first, index_label="row", quoting=_quoting(shown))
        if self.chart and len(result):
            self.chart.add(result)
        self._bar.update(len(result))

    def _for_a_spreadsheet(self, result: pd.DataFrame) -> pd.DataFrame:
        if "series" in result:
            names = result["series"].unique()
            result["series"] = result["series"].map({name: _as_text(name) for name in names})
        if "time" in result and result["time"].dtype.kind == "M":
            # pandas leaves out the clock of a chunk in which all the times are midnight.
            times = result["time"].dropna()
            midnights = (times == times.dt.normalize()).all()
            if self._has_clock and midnights:
                result["time"] = result["time"].dt.strftime("%Y-%m-%d %H:%M:%S")
            self._has_clock |= not midnights
        return result


def _as_text(name: str) -> str:
    """A name that already has its ' gets another, so that no two names become one."""
    return "'" * name.lstrip("'").startswith(_FORMULA_STARTS) + name


def _quoting(result: pd.DataFrame) -> int:
    """Before Python 3.13, the least quoting leaves a carriage return bare, which ends a row."""
    names = result["series"].unique() if "series" in result else ()
    return csv.QUOTE_NONNUMERIC if any("\r" in name for name in names) else csv.QUOTE_MINIMAL
