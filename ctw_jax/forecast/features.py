"""Turns the other columns of a table into features, each from its own row and earlier ones.

The number of features is fixed before any cell is read, so no later row can change an earlier
feature. Each column gets two features, which it uses if it holds numbers. Labels share a pool of
features, and take them in the order in which they first occur.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.forecast.statistics import Track, in_units
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.names import folded

_POOL = 64  # All text columns together get this many features, one for each label.
_LABELS_PER_COLUMN = 24  # One column of names or identifiers then cannot use up the pool.
_HOURS, _WEEKDAYS = 24, 7
# The learner does best when all features have like sizes on average. A number is in units of its
# spread and is there in every row. A label is there in few rows, so it is made larger.
_NUMBER_SIZE, _LABEL_SIZE, _CALENDAR_SIZE = 0.4, 2.0, 4.0
_NUMBER_LIMIT = 5.0  # A number is clipped to this many spreads, so that outliers do no harm.
_KIND_SAMPLE = 100  # This many distinct values are looked at to check a column's kind.
_LEAST_TEXT = 0.2  # A text column with a smaller share of text probably has a stray first cell.
# A date column runs backwards if at least this many steps, and this share of them, go back.
_BACKWARD_STEPS, _BACKWARD_SHARE = 5, 0.9


@dataclasses.dataclass
class Column:
    """What is known of one column.

    Attributes:
      name: its name in the table.
      kind: "number", "date" or "text". Its first value decides, and until then it is None.
      gaps: how many of its cells were missing.
      track: the running statistics of its numbers.
      places: the place of each of its labels in the pool.
      unplaced: how many rows had a label that found no place.
    """

    name: str
    kind: str | None = None
    gaps: int = 0
    track: Track = dataclasses.field(default_factory=Track)
    places: dict[str, int] = dataclasses.field(default_factory=dict)
    unplaced: int = 0

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Column":
        """Undoes `dataclasses.asdict`."""
        return dataclasses.replace(cls(**saved), track=Track.from_dict(saved["track"]))

    def settle(self, cells: pd.Series, spelling: Spelling) -> None:
        """Sets the kind at the first value. Raises if text has turned out to be numbers."""
        if self.kind is not None:
            return
        values = [cell for cell in cells.unique() if not spelling.is_missing(cell)]
        kinds = [spelling.kind(value) for value in values[:_KIND_SAMPLE]]
        self.kind = kinds[0] if kinds else None
        if values and {"date", "datetime", "timestamp"} & set(folded(self.name).split()):
            self.kind = "date" if spelling.is_serial_day(values[0]) else self.kind
        if self.kind == "text" and kinds.count("text") < _LEAST_TEXT * len(kinds):
            raise ValueError(
                f"column {self.name!r} starts with {values[0]!r}, but most of it is not text. If "
                "that means a missing value, name it with --na; --text reads a column as labels"
            )


@dataclasses.dataclass
class Features:
    """The feature columns. `clock` names the date column that gives the hour and the weekday."""

    columns: list[Column]
    clock: str | None = None

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Features":
        """Undoes `dataclasses.asdict`."""
        return cls([Column.from_dict(column) for column in saved["columns"]], saved["clock"])

    @property
    def width(self) -> int:
        return 2 * len(self.columns) + _POOL + _HOURS + _WEEKDAYS

    def encode(
        self, cells: list[pd.Series], spelling: Spelling, rows: int
    ) -> tuple[np.ndarray, pd.DatetimeIndex | None]:
        """Returns the features `[rows, width]` of the columns' `cells`, and the times if any."""
        numbers, labels, dates = np.zeros((rows, len(cells), 2)), {}, {}
        for i, (column, own) in enumerate(zip(self.columns, cells, strict=True)):
            column.settle(own, spelling)
            values: Any = np.full(rows, np.nan)
            if column.kind == "text":
                values = labels[i] = spelling.labels(own)
            elif column.kind == "date":
                values = dates[column.name] = spelling.dates(own)
            elif column.kind == "number":
                values = spelling.numbers(own)
                numbers[:, i] = _level_and_change(column.track, values)
            column.gaps += int(pd.isna(values).sum())
        if self.clock is None and dates:
            self.clock = _clock(dates)
        times = dates.get(self.clock or "")
        blocks = numbers.reshape(rows, -1), self._pool(labels, rows), _calendar(times, rows)
        return np.hstack(blocks), times

    def describe(self, column: Column) -> str:
        """Says in words what is done with `column`."""
        if column.kind is None:
            return "unused: it has no value"
        if column.kind == "date" and column.name != self.clock:
            return f"unused: the time is taken from {self.clock}"
        note = {
            "date": "date: its hour and weekday",
            "number": "number: its level and its change, scaled by the past",
            "text": f"text: {len(column.places)} labels",
        }[column.kind]
        if column.unplaced:
            note += f"; later labels, in {column.unplaced:,} rows, are ignored"
        if column.gaps:
            filled = ", filled with the last value" * (column.kind == "number")
            note += f"; {column.gaps:,} missing{filled}"
        return note

    def _pool(self, labels: dict[int, np.ndarray], rows: int) -> np.ndarray:
        """Gives places to new labels, and returns the features `[rows, _POOL]` of all labels."""
        arrivals = sorted(
            (row, i, label)
            for i, own in labels.items()
            for row, label in pd.Series(own, dtype=object).dropna().drop_duplicates().items()
        )
        taken = sum(len(column.places) for column in self.columns)
        for _, i, label in arrivals:
            places = self.columns[i].places
            if label not in places and len(places) < _LABELS_PER_COLUMN and taken < _POOL:
                places[label], taken = taken, taken + 1
        pool = np.zeros((rows, _POOL))
        for i, own in labels.items():
            column = self.columns[i]
            found = np.array([column.places.get(label, -1) for label in own])
            pool[found >= 0, found[found >= 0]] = _LABEL_SIZE
            column.unplaced += int(np.sum((found < 0) & pd.notna(own)))
        return pool


def _level_and_change(track: Track, values: np.ndarray) -> np.ndarray:
    past = track.advance(values)
    now = past.lag(0)
    level = in_units(now - past.mean, past.spread, _NUMBER_LIMIT)
    change = in_units(now - past.lag(1), past.step, _NUMBER_LIMIT)
    return _NUMBER_SIZE * np.column_stack([level, change])


def _clock(dates: dict[str, pd.DatetimeIndex]) -> str:
    """Picks the date column that starts first, and checks that it runs forwards."""

    def start(name: str) -> int:
        return int(np.argmax(dates[name].notna()))

    name = min(dates, key=start)
    steps = np.diff(dates[name].dropna().to_numpy()).astype(np.int64)
    if (steps < 0).sum() >= max(_BACKWARD_STEPS, _BACKWARD_SHARE * np.count_nonzero(steps)):
        raise ValueError(f"column {name!r} runs backwards in time; sort the rows oldest first")
    return name


def _calendar(times: pd.DatetimeIndex | None, rows: int) -> np.ndarray:
    if times is None:
        return np.zeros((rows, _HOURS + _WEEKDAYS))
    hour = np.equal.outer(times.hour.to_numpy(), np.arange(_HOURS))
    weekday = np.equal.outer(times.day_of_week.to_numpy(), np.arange(_WEEKDAYS))
    return _CALENDAR_SIZE * np.hstack([hour, weekday])
