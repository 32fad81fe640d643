"""Reads the columns that hold a table's time."""

import contextlib
import dataclasses
import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.tables.cells import names
from ctw_jax.tables.cells.reading import place
from ctw_jax.tables.time import forms, moments, months
from ctw_jax.tables.time.forms import YEAR_FORMS
from ctw_jax.tables.time.spelling import Spelling

SECOND = 1_000_000  # Times are whole microseconds from 1970, which reach any year.
DAY = 86_400 * SECOND
NONE = np.iinfo(np.int64).min  # This stands for a missing time or offset. NumPy's NaT is the same.
_EPOCH, _MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
_ONE_DAY = np.timedelta64(1, "D")
_FUTURE_YEARS = 15  # A two-digit year is taken to be at most this far ahead.
_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
UNIX = {"unix s": 1e6, "unix ms": 1e3, "unix us": 1.0, "unix ns": 1e-3}
# Each part of a time that may have a column of its own has a least and a greatest value.
PARTS = {
    **{"year": (1, 9999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31)},
    **{"day of the year": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)},
}


class Times(NamedTuple):
    """Each row's `local` time, and that clock's `offset` from UTC. Either may be `NONE`."""

    local: np.ndarray
    offset: np.ndarray

    @classmethod
    def naive(cls, local: np.ndarray) -> "Times":
        """Makes times that have no offset."""
        return cls(local, np.full(len(local), NONE))

    @property
    def instants(self) -> np.ndarray:
        """The times on one clock that never changes, by which rows are ordered."""
        return self.local - np.where(self.offset == NONE, 0, self.offset)

    def take(self, rows: np.ndarray) -> "Times":
        """Returns the times of some rows."""
        return Times(self.local[rows], self.offset[rows])

    def clock(self) -> pd.DatetimeIndex:
        """Returns the local times, without their offsets."""
        return pd.DatetimeIndex(self.local.view("datetime64[us]"))


@dataclasses.dataclass
class TimeColumns:
    """Which columns hold the time, and how it is written.

    Attributes:
      roles: the column for each of "date", "clock" and the keys of `PARTS` that the table has.
      form: how the date is written: "text", "year first", "year last" for 01032022, a key of
        `YEAR_FORMS` or of `UNIX`, "count" for a number that is not a date, or "clock" for a clock
        with no date.
      first_year: two-digit years are put in the hundred years from this one.
      latest: the last time of a clock with no date, whose day goes on at each midnight.
      first_month: the month in which the years of a column of years begin.
    """

    roles: dict[str, str]
    form: str = "text"
    first_year: int | None = None
    latest: int | None = None
    first_month: int = 1

    def read(self, frame: pd.DataFrame, spelling: Spelling) -> Times:
        """Returns the time of each row."""
        cells = {role: names.cells(frame, name) for role, name in self.roles.items()}
        parts = {role: part(role, own, spelling) for role, own in cells.items() if role in PARTS}
        if self.first_month > 1:
            parts["year"] += parts["month"] < self.first_month
        times = (
            self._dates(cells["date"], spelling) if "date" in cells else _from_parts(parts, cells)
        )
        seconds = sum(
            size * parts.get(role, np.zeros(len(frame)))
            for role, size in (("hour", 3600), ("minute", 60), ("second", 1))
        )
        if "clock" in cells:
            seconds += spelling.parsed(cells["clock"], clock, np.nan, "a time of day").astype(float)
        missing = (times.local == NONE) | np.isnan(seconds)
        local = np.where(missing, NONE, times.local + _microseconds(np.nan_to_num(seconds), SECOND))
        return Times(local, np.where(missing, NONE, times.offset))

    def as_column(self, times: Times) -> Any:
        """Returns `times` as pandas has them. Those with offsets are `Timestamp` objects."""
        if self.form == "count":
            counts = np.where(times.local == NONE, np.nan, times.local / SECOND)
            return counts.astype(np.int64) if (counts % 1 == 0).all() else counts
        column = times.clock()
        if (times.offset == NONE).all():
            return column
        zoned = column.to_numpy(object)
        for offset in np.unique(times.offset[times.offset != NONE]):
            rows, zone = times.offset == offset, datetime.timezone(int(offset) * _MICROSECOND)
            zoned[rows] = column[rows].tz_localize(zone).to_numpy(object)
        return zoned

    def span(self, text: str, spelling: Spelling) -> list[int]:
        """Returns the first and the last local time of FROM..TO. Either end may be left open."""
        first, last = (end.strip() for end in (text.split("..", 1) * 2)[:2])
        try:
            start = self._period(first, spelling)[0] if first else NONE
            end = self._period(last, spelling)[1] if last else -(NONE + 1)
        except (ValueError, OverflowError):
            start, end = 1, 0
        if start > end:
            example = "10..12" if self.form == "count" else "2020-04..2020-06"
            raise ValueError(f"ignore must be a span such as {example}, got {text!r}")
        return [start, end]

    def _period(self, text: str, spelling: Spelling) -> list[int]:
        if self.form == "count":
            return [round(float(text) * SECOND)] * 2
        if moments.DAY_AND_MONTH.match(text):
            spelling.settle_dates(pd.Series([text]))
            text = spelling.moment(text).time.isoformat(" ").removesuffix(" 00:00:00")
        period = pd.Period(text)
        start, after = ((own.start_time - _EPOCH) // _MICROSECOND for own in (period, period + 1))
        return [start, after - 1]

    def _dates(self, cells: pd.Series, spelling: Spelling) -> Times:
        if cells.dtype.kind == "M":
            local, instants = (
                own.to_numpy("datetime64[us]").view(np.int64)
                for own in (cells.dt.tz_localize(None), cells)
            )
            zoned = (local != NONE) & (cells.dt.tz is not None)
            return Times(local, np.where(zoned, local - instants, NONE))
        if self.form == "count" or self.form in UNIX:
            return Times.naive(_microseconds(spelling.numbers(cells), UNIX.get(self.form, SECOND)))
        if self.form == "year last":
            slashed = spelling.parsed(cells, forms.with_slashes, None, "a date like the others")
            cells = pd.Series(slashed, cells.index, object, cells.name)
        if self.form in ("text", "year last"):
            if (local := _plain_iso(cells, spelling)) is not None:
                return Times.naive(local)
            spelling.settle_dates(cells)

        def parse(cell: Any) -> moments.Moment:
            if self.form in YEAR_FORMS:
                return moments.Moment(YEAR_FORMS[self.form](cell))
            return spelling.moment(cell, self.form == "year first")

        codes, found = pd.factorize(cells)
        distinct = cells.iloc[np.unique(codes, return_index=True)[1][-len(found) :]]
        parsed = spelling.parsed(distinct, parse, None, "a date like the others")
        times = Times(*np.array([*self._numbers(parsed), (NONE, NONE)], np.int64).T).take(codes)
        return self._over_midnights(times) if self.form == "clock" else times

    def _numbers(self, parsed: np.ndarray) -> list[tuple[int, int]]:
        """Turns moments into local times and offsets, and gives short years their century."""
        if self.first_year is None and (
            short := {m.time.year for m in parsed if m and m.short_year}
        ):
            self.first_year = _first_year(sorted(year % 100 for year in short))

        def numbers(moment: moments.Moment) -> tuple[int, int]:
            time, offset, first = moment.time, moment.time.utcoffset(), self.first_year or 0
            year = first + (time.year - first) % 100 if moment.short_year else time.year
            local = (time.replace(year=year, tzinfo=None) - _EPOCH) // _MICROSECOND
            return local, NONE if offset is None else offset // _MICROSECOND

        return [numbers(moment) if moment else (NONE, NONE) for moment in parsed]

    def _over_midnights(self, times: Times) -> Times:
        """Takes a clock that goes back by over six hours to have passed midnight."""
        known = times.local != NONE
        if known.any():
            clocks = times.local[known]
            start = clocks[0] if self.latest is None else self.latest
            steps = (np.diff(clocks, prepend=start) + DAY // 4) % DAY - DAY // 4
            times.local[known] = start + np.cumsum(steps)
            self.latest = int(times.local[known][-1])
        return times


def clock(cell: Any) -> float:
    """Reads a time of day as seconds from midnight. It may also be 18, 1830, or the float 18.3."""
    text = f"{cell:.2f}" if isinstance(cell, float) else str(cell).strip()
    if text.isdigit():
        text = f"{text}:00" if len(text) <= 2 else f"{text[:-2]}:{text[-2:]}"
    return moments.clock_seconds(text + "0" * bool(re.fullmatch(r"\d+\.\d", text)))


def part(role: str, cells: pd.Series, spelling: Spelling) -> np.ndarray:
    """Reads a column of years, months or the like as floats, with NaN where one is missing."""
    least, greatest = PARTS[role]
    readers: dict[str, Callable[[str], int]] = {"year": forms.year, "month": months.number}

    def value(cell: Any) -> int:
        number = readers.get(role, int)(re.sub(r"^(qtr|[pqw]) ?|\.0+$", "", str(cell).lower()))
        if not least <= number <= greatest:
            raise ValueError(cell)
        return number

    found = spelling.parsed(cells, value, np.nan, f"a valid {role}").astype(float)
    written_once = role == "year" and np.isnan(found).sum() > len(found) / 2
    return pd.Series(found).ffill().to_numpy(copy=True) if written_once else found


def _plain_iso(cells: pd.Series, spelling: Spelling) -> np.ndarray | None:
    """Reads a column such as 2024-01-13 18:00 all at once, or returns None if any cell differs."""
    texts = cells.tolist()
    with contextlib.suppress(TypeError, ValueError):
        if all(map(_PLAIN_ISO.fullmatch, texts)) and set(spelling.na).isdisjoint(texts):
            return np.array(texts, "datetime64[us]").view(np.int64)
    return None


def _from_parts(parts: dict[str, np.ndarray], cells: dict[str, pd.Series]) -> Times:
    """Puts dates together from a year and, if there are such, a quarter, week, month and day."""
    missing = np.isnan(sum(parts.values()))
    whole = {role: np.nan_to_num(own, nan=1).astype(np.int64) for role, own in parts.items()}
    month = whole.get("month", 3 * whole.get("quarter", 1) - 2)
    starts, role = (12 * (whole["year"] - 1970) + month - 1).astype("datetime64[M]"), "day"
    if "day of the year" in whole:
        starts, role = starts.astype("datetime64[Y]"), "day of the year"
    days = starts.astype("datetime64[D]") + (whole.get(role, 1) - 1) * _ONE_DAY
    if (wrong := days.astype(starts.dtype) != starts).any():
        raise ValueError(f"{place(cells[role], wrong)}: {starts[wrong][0]} has no such day")
    if "week" in whole:  # The first week of a year is the one that has the fourth of January.
        days = np.busday_offset(days + 3 * _ONE_DAY, whole["week"] - 1, "backward", weekmask="Mon")
    return Times.naive(np.where(missing, NONE, days.astype("datetime64[us]").view(np.int64)))


def _microseconds(values: np.ndarray, unit: float) -> np.ndarray:
    scaled = values * unit
    known = np.abs(scaled) < 2.0**62
    return np.where(known, np.round(np.where(known, scaled, 0)).astype(np.int64), NONE)


def _first_year(years: list[int]) -> int:
    """Chooses a hundred years in which these two-digit `years` make one run that has begun."""
    gaps = np.diff(years, append=years[0] + 100)
    start, span = years[(gaps.argmax() + 1) % len(years)], 100 - int(gaps.max())
    latest = datetime.date.today().year + _FUTURE_YEARS
    start += (latest - span - start) // 100 * 100
    return min(start, latest - 99)
