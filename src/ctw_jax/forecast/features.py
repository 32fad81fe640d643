"""From the other columns of a table to features, each made from its own row and earlier ones.

The width is fixed before any cell is read, so no later row can change an earlier feature: two
places a column, for a number, and a shared pool whose places go to labels as they first occur.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.forecast.cells import Spelling
from ctw_jax.forecast.names import folded
from ctw_jax.forecast.running import Track, in_units

_POOL = 64
_LABELS_PER_COLUMN = 24
_HOURS, _WEEKDAYS = 24, 7
# A label is on in few rows, so it is made larger than a number, which is in units of its spread.
_NUMBER_SIZE, _NUMBER_LIMIT, _LABEL_SIZE, _CALENDAR_SIZE = 0.4, 5.0, 2.0, 4.0


@dataclasses.dataclass
class Column:
    """What is known of one column. Its first value decides its kind."""

    name: str
    kind: str | None = None
    gaps: int = 0
    track: Track = dataclasses.field(default_factory=Track)
    places: dict[str, int] = dataclasses.field(default_factory=dict)  # of its labels in the pool
    unplaced: int = 0  # rows whose label found no place

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Column":
        """Undoes `dataclasses.asdict`."""
        return dataclasses.replace(cls(**saved), track=Track.from_dict(saved["track"]))

    def settle(self, cells: pd.Series, spelling: Spelling) -> None:
        """Sets the kind at the first value. Raises if text has turned out to be numbers."""
        if self.kind is not None:
            return
        values = [cell for cell in cells.unique() if not spelling.is_missing(cell)]
        kinds = [spelling.kind(value) for value in values[:100]]
        self.kind = kinds[0] if kinds else None
        if values and {"date", "datetime", "timestamp"} & set(folded(self.name).split()):
            self.kind = "date" if spelling.is_serial_day(values[0]) else self.kind
        if self.kind == "text" and kinds.count("text") < len(kinds) / 5:
            raise ValueError(
                f"column {self.name!r} starts with {values[0]!r}, but most of it is not text. If "
                "that means a missing value, name it with --na; --text reads a column as labels"
            )


@dataclasses.dataclass
class Features:
    columns: list[Column]
    clock: str | None = None  # the date column that gives the hour and the weekday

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
        """The features `[rows, width]` of each column's `cells`, and the rows' times if any."""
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
        """What is done with `column`, in words."""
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
    """The date column that starts first."""

    def start(name: str) -> int:
        return int(np.argmax(dates[name].notna()))

    name = min(dates, key=start)
    steps = np.diff(dates[name].dropna().to_numpy()).astype(np.int64)
    if (steps < 0).sum() >= max(5, 0.9 * np.count_nonzero(steps)):
        raise ValueError(f"column {name!r} runs backwards in time; sort the rows oldest first")
    return name


def _calendar(times: pd.DatetimeIndex | None, rows: int) -> np.ndarray:
    if times is None:
        return np.zeros((rows, _HOURS + _WEEKDAYS))
    hour = np.equal.outer(times.hour.to_numpy(), np.arange(_HOURS))
    weekday = np.equal.outer(times.day_of_week.to_numpy(), np.arange(_WEEKDAYS))
    return _CALENDAR_SIZE * np.hstack([hour, weekday])
