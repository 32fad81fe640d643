"""Works out the part that each column of a grid plays, and reads the columns by their types."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.tables import time
from ctw_jax.tables.cells import names
from ctw_jax.tables.cells.reading import place
from ctw_jax.tables.request import Request
from ctw_jax.tables.series import describes_series, find_series, is_crowded, series_names
from ctw_jax.tables.time import NONE, Spelling, TimeColumns, Times


class LateSeriesError(ValueError):
    """Later rows have shown a column of series that the first rows did not."""


class Columns(NamedTuple):
    """The typed columns of some rows. A missing number is NaN, and a missing category None.

    Attributes:
      target: the target.
      series: the place of each row's series in `names`.
      names: the names of the series.
      times: the times, or None if the table has none.
      features: the numbers or categories of each feature that has shown which it holds.
      side: the same for the side column, in which a date stands for its hour.
    """

    target: np.ndarray
    series: np.ndarray
    names: list[str]
    times: Times | None
    features: dict[str, np.ndarray]
    side: np.ndarray | None = None


@dataclasses.dataclass
class Schema:
    """The part that each column plays.

    Attributes:
      time: the time columns, if there are any.
      series: the columns that name a series.
      features: the features, in an order that does not depend on the table's.
      side: the side column, if there is one.
      kinds: "number", "date" or "text" for each of those that has had a value.
      unused: the reason why each of the other columns is not a feature.
      is_percent: whether the target is written with a per cent sign.
    """

    time: TimeColumns | None
    series: list[str]
    features: list[str] = dataclasses.field(default_factory=list)
    side: str | None = None
    kinds: dict[str, str | None] = dataclasses.field(default_factory=dict)
    unused: dict[str, str] = dataclasses.field(default_factory=dict)
    is_percent: bool = False

    @classmethod
    def of(
        cls, frame: pd.DataFrame, request: Request, spelling: Spelling, stacked: str | None
    ) -> "Schema":
        """Makes the schema from the first rows. The column `stacked` is known to name series."""

        def find(name: str) -> str:
            return str(names.find(name, frame.columns))

        target, self = _target(frame, request, spelling), cls(time_of(frame, request, spelling), [])
        if request.series is None:
            times = copy.copy(self.time).read(frame, spelling) if self.time else None
            self.series = self._series_in(frame, request, spelling, target, times)
        named = [*self.series, *(request.series or ()), *filter(None, [stacked])]
        self.series = list(dict.fromkeys(map(find, named)))
        self.side = request.side and find(request.side)
        self.kinds = {find(name): "text" for name in request.text}
        written = spelling.sample(names.cells(frame, request.target))
        self.is_percent = any(str(cell).endswith("%") for cell in written)

        series, _ = series_names(frame, self.series)
        wanted = None if request.features is None else list(map(find, request.features))
        others = set(map(str, frame.columns)) - {find(request.target), *self.time_columns}
        for name in sorted(others - set(self.series), key=lambda name: (names.folded(name), name)):
            if wanted is not None and name not in wanted:
                self.unused |= {} if name == self.side else {name: "not among the features"}
            elif describes_series(names.cells(frame, name), series):
                self.unused[name] = "it is the same all through each series"
            else:
                self.features.append(name)
        return self

    @property
    def time_columns(self) -> list[str]:
        return list(self.time.roles.values()) if self.time else []

    def read(self, frame: pd.DataFrame, request: Request, spelling: Spelling) -> Columns:
        """Reads the next rows. A column's first value settles its kind."""
        target = _target(frame, request, spelling)
        series, found = series_names(frame, self.series)
        times = self.time.read(frame, spelling) if self.time else None
        typed = {name: self._typed(frame, name, spelling) for name in self.features}
        features = {name: values for name, values in typed.items() if values is not None}
        side = self._typed(frame, self.side, spelling, dates=True) if self.side else None
        return Columns(target, series, found, times, features, side)

    def check_series(
        self, frame: pd.DataFrame, columns: Columns, request: Request, spelling: Spelling
    ) -> None:
        """Raises if these later rows have several series in one of the schema's."""
        if request.series is not None or request.aggregate or columns.times is None:
            return
        keys = pd.factorize(columns.times.instants)[0] * len(columns.names) + columns.series
        if not is_crowded(keys, columns.target, share=1 / len(keys)):
            return
        found = self._series_in(frame, request, spelling, columns.target, columns.times)
        for name in set(found) - set(self.series):
            shown = ", ".join(map(repr, series_names(frame, [name])[1][:5]))
            raise LateSeriesError(
                f"column {name!r} now parts the rows into series ({shown}), but the earlier rows "
                f"were learned without it. Fit all the rows anew with --series {','.join(found)}"
            )

    def _series_in(
        self,
        frame: pd.DataFrame,
        request: Request,
        spelling: Spelling,
        target: np.ndarray,
        times: Times | None,
    ) -> list[str]:
        taken = [names.find(name, frame.columns) for name in [request.target, *self.time_columns]]
        others, ticks = frame.drop(columns=taken), None
        if times is not None:
            dated = times.local != NONE
            others, target = others[dated], target[dated]
            ticks = np.unique(times.instants[dated], return_inverse=True)[1]
        sparse = not request.aggregate
        return find_series(others, ticks, target, spelling, sparse) if len(others) else []

    def _typed(
        self, frame: pd.DataFrame, name: str, spelling: Spelling, dates: bool = False
    ) -> np.ndarray | None:
        cells = names.cells(frame, name)
        kind = self.kinds[name] = self.kinds.get(name) or spelling.column_kind(cells)
        if kind == "date" and dates:
            spelling.settle_dates(cells)
            return spelling.dates(cells).hour.to_numpy(float)
        if kind == "number":
            return spelling.numbers(cells)
        return spelling.labels(cells) if kind == "text" else None


def time_of(frame: pd.DataFrame, request: Request, spelling: Spelling) -> TimeColumns | None:
    """Returns the time columns that the request names, or else those that the first rows show."""
    if request.time is not None:
        return time.named_time(frame, spelling, request.time) if request.time else None
    others = [request.target, *request.text, *(request.series or ())]
    left_out: set[Any] = {names.find(name, frame.columns) for name in others}
    if request.features is not None:  # A date among the features goes before any other.
        unwanted = set(frame.columns) - {names.find(n, frame.columns) for n in request.features}
        if found := time.find_time(frame, spelling, left_out | unwanted):
            wider = time.find_time(frame, spelling, left_out)
            is_wider = wider and set(found.roles.values()) < set(wider.roles.values())
            return wider if is_wider else found
    if not (found := time.find_time(frame, spelling, left_out)):
        time.note_unread_time(frame, spelling, left_out)
    return found


def _target(frame: pd.DataFrame, request: Request, spelling: Spelling) -> np.ndarray:
    """Settles the decimal mark from the columns in use, and returns the target as numbers."""
    cells, text = names.cells(frame, request.target), list(map(names.folded, request.text))
    used = frame.columns if request.features is None else [*request.features, request.side]
    others = (names.cells(frame, str(n)) for n in used if n and names.folded(n) not in text)
    voters = [cells, *(own for own in others if not time.dots_are_dates(own))]
    spelling.settle(voters, frame.attrs.get("separator"))
    values = spelling.numbers(cells)
    wrong, rule = request.disallowed(values)
    if wrong.any():
        raise ValueError(f"{place(cells, wrong)}: {rule}, but it is {values[wrong][0]:g}")
    return values
