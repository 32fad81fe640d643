"""Puts the rows of a table in the order of time, series by series, as they arrive in chunks."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.tables import spacing as spacings
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.series import is_crowded, series_names
from ctw_jax.tables.spacing import Spacing
from ctw_jax.tables.times import NONE, SECOND, TimeColumns, Times

_EVIDENCE = 64  # The spacing may be revised until there have been this many steps.


class Placed(NamedTuple):
    """The rows of a chunk that are new, in the order in which to learn them.

    Attributes:
      rows: each row's position in the chunk.
      series: the number of its series.
      times: its time.
      gap: the ticks since the last row of its series that had a target, or 1 if there was none.
      clock: the tick of its local time.
    """

    rows: np.ndarray
    series: np.ndarray
    times: Times
    gap: np.ndarray
    clock: np.ndarray


@dataclasses.dataclass
class Timeline:
    """How far each series has come. Only a row that has a target moves its series on.

    Attributes:
      time: the time columns. With none, each row is one step after the one before.
      series: the columns that name a series.
      names: the name of each series, in the order of their arrival.
      last: the local time and the offset `[series, 2]` of each series' last target.
      ahead: the series and the instant `[rows, 2]` of the rows after those, which were forecast.
      spacing: the grid of times, or None while no series has had two.
      evidence: the series, local time and offset of the first rows, from which that was inferred.
      rows: how many rows there have been. One that was forecast and came again counts once.
      gaps: how many times a series went over a step with no target.
      skipped_steps: how many steps those gaps held.
      repeats: how many targets had the time of the one before.
      crowded: whether most rows of the first chunk shared their time with another target.
      floor: each series' last instant when it was loaded.
      disorder: whether a chunk has had to be sorted, or has shown that an earlier one was misread.
    """

    time: TimeColumns | None
    series: list[str]
    names: list[str] = dataclasses.field(default_factory=list)
    last: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.int64))
    ahead: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.int64))
    spacing: Spacing | None = None
    evidence: np.ndarray | None = dataclasses.field(default_factory=lambda: np.zeros((0, 3), int))
    rows: int = 0
    gaps: int = 0
    skipped_steps: int = 0
    repeats: int = 0
    crowded: bool | None = None
    floor: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    disorder: bool = False

    @property
    def grid(self) -> Spacing:
        """The spacing, or one that serves until it is known."""
        return self.spacing or Spacing()

    @property
    def knows_spacing(self) -> bool:
        return self.time is None or self.spacing is not None

    @property
    def time_columns(self) -> list[str]:
        return list(self.time.roles.values()) if self.time else []

    @property
    def has_dates(self) -> bool:
        return self.time is not None and self.time.form != "count"

    def place(self, frame: pd.DataFrame, target: np.ndarray, spelling: Spelling) -> Placed:
        """Takes in a chunk. It replaces the fields and changes none, so a shallow copy is safe."""
        series = self._numbered(frame)
        known, times = ~np.isnan(target), self._times(frame, series, spelling)
        undated = times.local == NONE
        self._infer(series[~undated], times.take(~undated))
        filled = self._filled(series, times, known) if undated.any() else times
        rows = self._in_order(series, filled.instants)
        rows = rows[self._are_new(series[rows], filled.instants[rows])]
        series, filled, known = series[rows], filled.take(rows), known[rows]
        ticks = self.grid.ticks(filled)
        self._check_crowding(series, filled.instants, target[rows])
        gap, follows = self._gaps(series, ticks, known)
        steps = gap[known & follows]
        self.gaps += int((steps > 1).sum())
        self.skipped_steps += int((steps[steps > 1] - 1).sum())
        self.repeats += int((steps == 0).sum())
        self._move_on(series, filled, known)
        return Placed(rows, series, times.take(rows), gap, self.grid.clock_ticks(filled.local))

    def future(self, horizon: int) -> Placed:
        """Returns the next `horizon` times of each series that has had a target."""
        if not self.knows_spacing:
            raise ValueError("no series has two different times, so their spacing is not known")
        series = np.repeat(np.flatnonzero(self.last[:, 0] != NONE), horizon)
        return self.later(series, np.arange(len(series)) % horizon + 1)

    def later(self, series: np.ndarray, gap: np.ndarray) -> Placed:
        """Returns the time that is `gap` steps after the last target of each of `series`."""
        times = Times(self.grid.after(self.last[series, 0], gap), self.last[series, 1])
        return Placed(
            np.arange(len(series)), series, times, gap, self.grid.clock_ticks(times.local)
        )

    def as_dict(self) -> dict[str, Any]:
        """Returns what a checkpoint keeps, as data for JSON."""
        saved = dataclasses.asdict(self)
        for name in ("floor", "disorder"):
            del saved[name]
        if self.time is None:  # With no times, later rows take the place of those forecast.
            saved |= {"rows": self.rows - len(self.ahead), "ahead": self.ahead[:0]}
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in saved.items()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Timeline":
        """Undoes `as_dict`."""
        self = cls(**saved)
        self.time = saved["time"] and TimeColumns(**saved["time"])
        self.spacing = saved["spacing"] and Spacing(**saved["spacing"])
        self.last, self.ahead = (
            np.array(saved[k], np.int64).reshape(-1, 2) for k in ("last", "ahead")
        )
        if self.evidence is not None:
            self.evidence = np.array(saved["evidence"], np.int64).reshape(-1, 3)
        self.floor = Times(*self.last.T).instants
        return self

    def _numbered(self, frame: pd.DataFrame) -> np.ndarray:
        codes, names = series_names(frame, self.series)
        numbers = {name: i for i, name in enumerate(self.names)}
        found = np.array([numbers.setdefault(name, len(numbers)) for name in names])
        new = np.full((len(numbers) - len(self.last), 2), NONE)
        self.names, self.last = list(numbers), np.concatenate([self.last, new])
        self.floor = np.r_[self.floor, np.full(len(numbers) - len(self.floor), NONE)]
        return found[codes]

    def _times(self, frame: pd.DataFrame, series: np.ndarray, spelling: Spelling) -> Times:
        if self.time is not None:
            self.time = dataclasses.replace(self.time)
            return self.time.read(frame, spelling)
        latest = np.maximum(self.last[:, 0], 0)
        np.maximum.at(latest, self.ahead[:, 0], self.ahead[:, 1])
        return Times.naive(latest[series] + SECOND * (_ranks(series) + 1))

    def _infer(self, series: np.ndarray, times: Times) -> None:
        if self.time is None or self.evidence is None or len(series) == 0:
            return
        rows = np.concatenate([self.evidence, np.column_stack([series, *times])])
        self.spacing = spacings.infer(rows[:, 0], Times(rows[:, 1], rows[:, 2]), self.has_dates)
        rows = rows[~pd.DataFrame(rows).duplicated().to_numpy()]
        self.evidence = None if len(rows) - len(self.names) >= _EVIDENCE else rows

    def _filled(self, series: np.ndarray, times: Times, known: np.ndarray) -> Times:
        """Gives a row with no time that of the row above, or the next if it has no target."""
        undated = times.local == NONE
        warnings.warn("rows that have no time are taken to follow the row above", stacklevel=4)
        places = pd.Series(np.where(undated, np.nan, np.arange(len(series)))).groupby(series)
        above, below = places.ffill().to_numpy(), places.bfill().to_numpy()
        source = np.nan_to_num(np.where(np.isnan(above), below, above)).astype(int)
        local, offset = times.take(source)
        earlier = np.isnan(above) & (self.last[series, 0] != NONE)
        local[earlier], offset[earlier] = self.last[series[earlier]].T
        if (np.isnan(above) & np.isnan(below) & ~earlier).any():
            raise ValueError("a series has no times at all; pass --time '' to go by the rows")
        steps = pd.Series(undated & ~known).groupby([series, np.nan_to_num(above, nan=-1)]).cumsum()
        steps = steps.to_numpy(np.int64)
        return Times(np.where(steps > 0, self.grid.after(local, steps), local), offset)

    def _in_order(self, series: np.ndarray, instants: np.ndarray) -> np.ndarray:
        """Returns the positions of the rows. They stay as they are if each series is in order."""
        rows = np.arange(len(series))
        grouped = np.argsort(series, kind="stable")
        steps = np.diff(instants[grouped])[np.diff(series[grouped]) == 0]
        if not (steps < 0).any():
            return rows
        self.disorder, newest_first = True, not (steps > 0).any()
        how = "newest first" if newest_first else "not in the order of time"
        warnings.warn(f"the rows were {how}, and have been sorted", stacklevel=4)
        by_name = np.argsort(np.argsort(self.names))[series]
        return np.lexsort((-rows if newest_first else rows, instants, by_name))

    def _are_new(self, series: np.ndarray, instants: np.ndarray) -> np.ndarray:
        """Marks the rows that come after all that has been learned."""
        last = Times(*self.last.T).instants[series]
        old = instants < last
        # A row at the last time learned is a repeat, unless the chunk overlaps what came before.
        overlaps = np.isin(series, series[old]) | (
            (last == self.floor[series]) & (not self.repeats)
        )
        old |= (instants == last) & overlaps
        self.disorder |= bool((old & (last > self.floor[series])).any())
        if old.any():
            warnings.warn(
                f"skipped {old.sum():,} row(s) whose times have already been learned", stacklevel=4
            )
        return ~old

    def _check_crowding(self, series: np.ndarray, instants: np.ndarray, target: np.ndarray) -> None:
        keys = pd.factorize(instants)[0] * len(self.names) + series
        crowded = len(pd.unique(keys)) < len(keys) and is_crowded(keys, target)
        if crowded:
            warnings.warn(
                "most times are repeated with different targets. If the rows are several series, "
                "name the columns that separate them with --series; if the time has more columns, "
                "name them all with --time",
                stacklevel=4,
            )
        self.disorder |= crowded and self.crowded is False
        self.crowded = crowded if self.crowded is None else self.crowded

    def _gaps(
        self, series: np.ndarray, ticks: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns each row's gap, and whether its series has had a target before it."""
        begun = self.last[:, 0] != NONE
        start = self.grid.ticks(Times(np.where(begun, self.last[:, 0], 0), self.last[:, 1]))
        places = pd.Series(np.where(known, np.arange(len(series)), np.nan))
        above = places.groupby(series).shift().groupby(series).ffill().to_numpy()
        before = np.where(np.isnan(above), start[series], ticks[np.nan_to_num(above).astype(int)])
        follows = ~np.isnan(above) | begun[series]
        return np.where(follows, np.maximum(ticks - before, 0), 1), follows

    def _move_on(self, series: np.ndarray, times: Times, known: np.ndarray) -> None:
        first = np.full(len(self.names), np.iinfo(np.int64).max)
        np.minimum.at(first, series, times.instants)
        stays = self.ahead[:, 1] < first[self.ahead[:, 0]]
        self.rows += len(series) - int((~stays).sum())
        self.last = self.last.copy()
        self.last[series[known]] = np.column_stack(times)[known]
        ahead = np.concatenate(
            [self.ahead[stays], np.column_stack([series, times.instants])[~known]]
        )
        self.ahead = ahead[ahead[:, 1] > Times(*self.last.T).instants[ahead[:, 0]]]


def _ranks(series: np.ndarray) -> np.ndarray:
    """Counts the earlier rows of each row's own series."""
    return pd.Series(series).groupby(series).cumcount().to_numpy()
