"""Puts the rows of a table in the order of time, series by series, as they arrive in chunks."""

import copy
import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.tables import periods
from ctw_jax.tables.periods import Rows
from ctw_jax.tables.schema import Columns
from ctw_jax.tables.series import is_crowded
from ctw_jax.tables.time import NONE, SECOND, Spacing, TimeColumns, Times, infer_spacing

MOST_SERIES = 200_000
_EVIDENCE = 64  # The spacing may be revised until there have been this many steps.


class Placed(NamedTuple):
    """The rows of a chunk that are new, in the order in which to learn them.

    Attributes:
      rows: each row's position in the chunk, or -1 if it stands for an absent period.
      series: the number of its series.
      times: its time.
      gap: the ticks since the last row of its series that had a target, or 1 if there was none.
      clock: the tick that places it in the seasons.
      actual: the table's value of the target.
      target: the same, but NaN in a span that is ignored.
    """

    rows: np.ndarray
    series: np.ndarray
    times: Times
    gap: np.ndarray
    clock: np.ndarray
    actual: np.ndarray
    target: np.ndarray

    def take(self, values: np.ndarray) -> np.ndarray:
        """Puts a typed column in this order. An absent period has a missing value."""
        missing: Any = None if values.dtype == object else np.nan
        return np.append(values, [missing])[self.rows]


@dataclasses.dataclass
class Timeline:
    """How far each series has come. Only a row that has a target moves its series on.

    Attributes:
      form: what the times are: "dates", "counts", or "rows" if each is one step after the last.
      aggregate: how the rows of one period are joined, if they are.
      fill: the target of an absent period, if it has one.
      ignore: the first and the last local time of each span whose targets are not learned.
      by_calendar: whether weeks take their place in a season from the calendar.
      names: the name of each series, in the order of their arrival.
      last: the local time and the offset `[series, 2]` of each series' last target.
      ends: the local time of each series' last value, which is later if that was ignored.
      ahead: the series and the instant `[rows, 2]` of the rows after those, which were forecast.
      spacing: the grid of times, or None while no series has had two.
      evidence: the series, local time and offset of the first rows, from which that was inferred.
      rows: how many rows there have been. One that was forecast and came again counts once.
      gaps: how many times a series went over a step with no target.
      skipped_steps: how many steps those gaps held.
      repeats: how many targets had the time of the one before.
      absent: how many absent periods were filled.
      ignored: how many targets were ignored.
      crowded: whether most rows of the first chunk shared their time with another target.
      floor: each series' last instant when it was loaded.
      disorder: whether a chunk has had to be sorted, or has shown that an earlier one was misread.
    """

    form: str
    aggregate: str | None = None
    fill: float | None = None
    ignore: list[list[int]] = dataclasses.field(default_factory=list)
    by_calendar: bool = False
    names: list[str] = dataclasses.field(default_factory=list)
    last: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.int64))
    ends: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    ahead: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.int64))
    spacing: Spacing | None = None
    evidence: np.ndarray | None = dataclasses.field(default_factory=lambda: np.zeros((0, 3), int))
    rows: int = 0
    gaps: int = 0
    skipped_steps: int = 0
    repeats: int = 0
    absent: int = 0
    ignored: int = 0
    crowded: bool | None = None
    floor: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    disorder: bool = False

    @classmethod
    def of(cls, time: TimeColumns | None) -> "Timeline":
        """Makes the timeline of a table that has these time columns, before its first row."""
        return cls("rows" if time is None else "counts" if time.form == "count" else "dates")

    @property
    def grid(self) -> Spacing:
        """The spacing, or one that serves until it is known."""
        return self.spacing or Spacing()

    @property
    def knows_spacing(self) -> bool:
        return self.form == "rows" or self.spacing is not None

    def clocks(self, local: np.ndarray) -> np.ndarray:
        """Returns the ticks that place local times in the seasons."""
        return (self.grid.calendar_ticks if self.by_calendar else self.grid.clock_ticks)(local)

    def place(self, columns: Columns) -> Placed:
        """Takes in a chunk. It replaces the fields and changes none, so a shallow copy is safe."""
        series = self._numbered(columns)
        times = self._counted(series) if columns.times is None else columns.times
        undated = times.local == NONE
        self._infer(series[~undated], times.take(~undated))
        if undated.any():
            times = self._filled(series, times, ~np.isnan(columns.target))
        rows = Rows(np.arange(len(series)), series, *times, columns.target)
        rows = self._by_period(rows.take(self._in_order(series, times.instants)))
        self._check_crowding(rows.series, rows.times.instants, rows.target)

        ignored = np.zeros(len(rows.local), bool)
        for first, last in self.ignore:
            ignored |= (first <= rows.local) & (rows.local <= last) & ~np.isnan(rows.target)
        self.ignored += int(ignored.sum())
        target = np.where(ignored, np.nan, rows.target)
        gap = self._gaps(rows.series, self.grid.ticks(rows.times), ~np.isnan(target))
        self._move_on(rows, ~np.isnan(target))
        shown = Times(*np.where(np.r_[undated, False][rows.source], NONE, rows.times))
        clocks = self.clocks(rows.local)
        return Placed(rows.source, rows.series, shown, gap, clocks, rows.target, target)

    def caught_up(self) -> tuple["Timeline", Placed | None]:
        """Fills the periods from each series' end to the table's, in a copy of the timeline.

        That is done only to forecast, as the next chunk may still bring rows for those periods.
        """
        series, other = np.flatnonzero(self.last[:, 0] != NONE), copy.copy(self)
        ticks = self.grid.clock_ticks(self.ends[series])
        series = series[ticks < ticks.max(initial=NONE)]
        if self.fill is None or len(series) == 0:
            return self, None
        times = Times(np.full(len(series), self.ends.max()), self.last[series, 1])
        other.evidence = None
        return other, other.place(Columns(0.0 * series + self.fill, series, self.names, times, {}))

    def future(self, horizon: int) -> Placed:
        """Returns the `horizon` times after the end of each series that has had a target."""
        if not self.knows_spacing:
            raise ValueError("no series has two different times, so their spacing is not known")
        series = np.repeat(np.flatnonzero(self.last[:, 0] != NONE), horizon)
        end, last = (self.grid.clock_ticks(own[series]) for own in (self.ends, self.last[:, 0]))
        return self.later(series, end - last + np.arange(len(series)) % horizon + 1)

    def later(self, series: np.ndarray, gap: np.ndarray) -> Placed:
        """Returns the time that is `gap` steps after the last target of each of `series`."""
        times = Times(self.grid.after(self.last[series, 0], gap), self.last[series, 1])
        rows, unknown = np.full(len(series), -1), np.full(len(series), np.nan)
        return Placed(rows, series, times, gap, self.clocks(times.local), unknown, unknown)

    def as_dict(self) -> dict[str, Any]:
        """Returns what a checkpoint keeps, as data for JSON."""
        saved = dataclasses.asdict(self)
        for name in ("floor", "disorder"):
            del saved[name]
        if self.form == "rows":  # With no times, later rows take the place of those forecast.
            stays = self.ahead[:, 1] <= self.ends[self.ahead[:, 0]]
            saved |= {"rows": self.rows - int((~stays).sum()), "ahead": self.ahead[stays]}
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in saved.items()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Timeline":
        """Undoes `as_dict`."""
        self, spacing = cls(**saved), saved["spacing"]
        self.spacing = spacing and Spacing(**spacing | {"days": tuple(spacing["days"])})
        self.last, self.ahead = (
            np.array(saved[k], np.int64).reshape(-1, 2) for k in ("last", "ahead")
        )
        if self.evidence is not None:
            self.evidence = np.array(saved["evidence"], np.int64).reshape(-1, 3)
        self.ends, self.floor = np.array(self.ends, np.int64), Times(*self.last.T).instants
        return self

    def _numbered(self, columns: Columns) -> np.ndarray:
        numbers = {name: i for i, name in enumerate(self.names)}
        found = np.array([numbers.setdefault(name, len(numbers)) for name in columns.names])
        if len(numbers) > MOST_SERIES:
            raise ValueError(
                f"the table has over {MOST_SERIES:,} series; split it, or see --series"
            )
        new = np.full((len(numbers) - len(self.last), 2), NONE)
        self.names, self.last = list(numbers), np.concatenate([self.last, new])
        self.ends, self.floor = np.r_[self.ends, new[:, 0]], np.r_[self.floor, new[:, 0]]
        return found[columns.series]

    def _counted(self, series: np.ndarray) -> Times:
        """Puts each row of a table that has no times one step after the last of its series."""
        latest = np.maximum(self.last[:, 0], 0)
        np.maximum.at(latest, self.ahead[:, 0], self.ahead[:, 1])
        ranks = pd.Series(series).groupby(series).cumcount().to_numpy()
        return Times.naive(latest[series] + SECOND * (ranks + 1))

    def _infer(self, series: np.ndarray, times: Times) -> None:
        if self.form == "rows" or self.evidence is None or len(series) == 0:
            return
        rows = np.concatenate([self.evidence, np.column_stack([series, *times])])
        times, events = Times(rows[:, 1], rows[:, 2]), bool(self.aggregate) or self.fill is not None
        self.spacing = infer_spacing(rows[:, 0], times, self.form == "dates", events)
        rows = rows[~pd.DataFrame(rows).duplicated().to_numpy()]
        self.evidence = None if len(rows) - len(self.names) >= _EVIDENCE else rows

    def _by_period(self, rows: Rows) -> Rows:
        """Joins the rows of each period, leaves out those that are old, and adds absent ones."""
        rows = Rows(rows.source, rows.series, *self.grid.snapped(rows.times), rows.target)
        if self.aggregate:
            rows = periods.aggregated(rows, self.grid, self.aggregate)
        rows = rows.take(self._are_new(rows.series, rows.times.instants))
        if self.fill is None or self.spacing is None:
            return rows
        filled = periods.filled(rows, self.grid, Times(*self.last.T), self.fill)
        self.absent += len(filled.local) - len(rows.local)
        return filled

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
        old |= (instants == last) & (overlaps | bool(self.aggregate))
        self.disorder |= bool((old & (last > self.floor[series])).any())
        if old.any():
            note = f"skipped {old.sum():,} row(s) whose times have already been learned"
            note += "; all the rows of a period must come together" * bool(self.aggregate)
            warnings.warn(note, stacklevel=4)
        return ~old

    def _check_crowding(self, series: np.ndarray, instants: np.ndarray, target: np.ndarray) -> None:
        keys = pd.factorize(instants)[0] * len(self.names) + series
        crowded = is_crowded(keys, target)
        if crowded:
            warnings.warn(
                "most times are repeated with different targets. If the rows of a period add up, "
                "pass --aggregate sum; if they are several series, name the columns that separate "
                "them with --series; if the time has more columns, name them all with --time",
                stacklevel=4,
            )
        self.disorder |= crowded and self.crowded is False
        self.crowded = crowded if self.crowded is None else self.crowded

    def _gaps(self, series: np.ndarray, ticks: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Returns each row's gap, and counts the gaps and the repeats."""
        begun = self.last[:, 0] != NONE
        start = self.grid.ticks(Times(np.where(begun, self.last[:, 0], 0), self.last[:, 1]))
        places = pd.Series(np.where(known, np.arange(len(series)), np.nan))
        above = places.groupby(series).shift().groupby(series).ffill().to_numpy()
        before = np.where(np.isnan(above), start[series], ticks[np.nan_to_num(above).astype(int)])
        follows = ~np.isnan(above) | begun[series]
        gap = np.where(follows, np.maximum(ticks - before, 0), 1)
        steps = gap[known & follows]
        self.gaps += int((steps > 1).sum())
        self.skipped_steps += int((steps[steps > 1] - 1).sum())
        self.repeats += int((steps == 0).sum())
        return gap

    def _move_on(self, rows: Rows, known: np.ndarray) -> None:
        series, times, valued = rows.series, rows.times, ~np.isnan(rows.target)
        first = np.full(len(self.names), np.iinfo(np.int64).max)
        np.minimum.at(first, series, times.instants)
        stays = self.ahead[:, 1] < first[self.ahead[:, 0]]
        self.rows += len(series) - int((~stays).sum())
        self.last, self.ends = self.last.copy(), self.ends.copy()
        self.ends[series[valued]] = times.local[valued]
        self.last[series[known]] = np.column_stack(times)[known]
        ahead = np.concatenate(
            [self.ahead[stays], np.column_stack([series, times.instants])[~known]]
        )
        self.ahead = ahead[ahead[:, 1] > Times(*self.last.T).instants[ahead[:, 0]]]
