"""The spacing of a table's times, and the seasons that follow from it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ctw_jax.tables.times import DAY, SECOND, Times

_YEAR = 365.2425
_ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()
_EVERY_DAY, _TRADING_DAYS = "1111111", "1111100"
_UNITS = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": 3600 * SECOND,
    "minute": 60 * SECOND,
    "second": SECOND,
}
# Times that are not evenly spaced get the nearest of these steps, in seconds.
_ROUND_STEPS = np.r_[
    1, 2, 5, 10, 15, 30, 60 * np.r_[1, 2, 5, 10, 15, 30, 60 * np.r_[1, 2, 3, 6, 12]]
]
_COMMON, _EVEN = 0.1, 0.8  # The step is this common, and this share of steps are multiples of it.
_MOST_BINS, _LONGEST_WEEK = 1440, 700  # A season takes memory for each of its bins.


class Season(NamedTuple):
    """A cycle of `period` steps, whose shape is learned in `bins` equal parts."""

    period: float
    bins: int

    @classmethod
    def of(cls, period: float) -> "Season":
        """Makes a season with a bin for each step, as far as memory allows."""
        return cls(float(period), min(int(period), _MOST_BINS))


@dataclasses.dataclass(frozen=True)
class Spacing:
    """A grid of times. A time's tick is the number of the nearest point of the grid.

    Attributes:
      unit: what `step` counts: "month", "microsecond", or "count" for times that are not dates.
      step: the distance between two points.
      weekdays: the days of the week that a daily grid has, as NumPy's mask from Monday.
      month_ends: whether a monthly grid is on the last day of the month.
      even: false if the times do not lie on the grid.
      anchor: one point of the grid.
    """

    unit: str = "count"
    step: int = SECOND
    weekdays: str = _EVERY_DAY
    month_ends: bool = dataclasses.field(default=False, compare=False)
    even: bool = dataclasses.field(default=True, compare=False)
    anchor: int = dataclasses.field(default=0, compare=False)

    def ticks(self, times: Times) -> np.ndarray:
        """Returns the ticks by which gaps are measured. A change of the clocks makes no gap."""
        within_a_day = self.unit == "microsecond" and self.step < DAY
        return self.clock_ticks(times.instants if within_a_day else times.local)

    def clock_ticks(self, local: np.ndarray) -> np.ndarray:
        """Returns the ticks of local times, which say where in a season they are."""
        if self.unit == "month":
            return (_months(local) - _months(np.array(self.anchor))) // self.step
        ticks = (local - self.anchor + self.step // 2) // self.step
        if self.weekdays == _EVERY_DAY:
            return ticks
        first = _days(np.array(self.anchor))
        days = np.busday_offset(first + ticks * _ONE_DAY, 0, "backward", self.weekdays)
        return np.busday_count(first, days, self.weekdays)

    def after(self, local: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Returns the local times that are some `steps` later than `local`."""
        if self.unit == "month":
            months = (_months(local) + steps * self.step).view("datetime64[M]")
            last_days = (months + _ONE_MONTH).astype("datetime64[D]") - _ONE_DAY
            days = months + (_days(local) - _days(local).astype("datetime64[M]"))
            days = last_days if self.month_ends else np.minimum(days, last_days)
        elif self.weekdays != _EVERY_DAY:
            days = np.busday_offset(_days(local), steps, "backward", self.weekdays)
        else:
            return local + steps * self.step
        return days.view(np.int64) * DAY + local % DAY

    @property
    def seasons(self) -> tuple[Season, ...]:
        """The day and the week, the week and the year, or the year, as the step allows."""
        if self.unit != "microsecond":
            yearly = self.unit == "month" and self.step < 12 and 12 % self.step == 0
            return (Season.of(12 // self.step),) if yearly else ()
        days, week = self.step / DAY, self.weekdays.count("1")
        if days < 1:
            periods = [1 / days] * (days <= 0.5) + [7 / days] * (7 / days <= _LONGEST_WEEK)
            return tuple(Season.of(round(period, 6)) for period in periods)
        if days == 1:
            return Season.of(week), Season(_YEAR * week / 7, 52)
        return (Season(_YEAR / days, min(int(_YEAR / days), 52)),) * (_YEAR / days >= 2)

    def __str__(self) -> str:
        if self.weekdays == _TRADING_DAYS:
            return "trading day, Monday to Friday"
        if self.weekdays != _EVERY_DAY:
            absent = (
                name for name, bit in zip(_WEEKDAYS, self.weekdays, strict=True) if bit == "0"
            )
            return f"day but {', '.join(absent)}"
        units = {"year": 12, "quarter": 3, "month": 1} if self.unit == "month" else _UNITS
        if self.unit == "count":
            units = {"step": SECOND}
        name = next(
            (name for name, size in units.items() if self.step % size == 0), list(units)[-1]
        )
        count = self.step / units[name]
        return (name if count == 1 else f"{count:g} {name}s") + ", roughly" * (not self.even)


def infer(series: np.ndarray, times: Times, dates: bool) -> Spacing | None:
    """Finds the grid on which the times of each series lie, or None if no series has two."""
    order = np.lexsort((times.instants, series))
    times, anchor = times.take(order), int(times.local[0])
    pairs = (np.diff(series[order]) == 0) & (np.diff(times.instants) > 0)
    if not pairs.any():
        return None
    steps = np.diff(times.instants)[pairs]
    if not dates:
        step, even = _common_step(steps)
        return Spacing("count", step, even=even, anchor=anchor)
    if np.median(steps) > 0.9 * DAY:
        steps = np.maximum(np.diff(times.local)[pairs], 1)
        months = np.diff(_months(times.local))[pairs]
        four_weekly = len(steps) > 1 and np.mean(steps == 28 * DAY) >= _EVEN
        if np.median(steps) > 27 * DAY and np.mean(months > 0) > _EVEN and not four_weekly:
            ends = (_months(times.local + DAY) > _months(times.local)).all()
            step, even = _common_step(months[months > 0])
            return Spacing("month", step, month_ends=bool(ends), even=even, anchor=anchor)
        step, even = _common_step(np.maximum((steps + DAY // 2) // DAY, 1))
        weekdays = _weekdays(_days(times.local)) if step == 1 else _EVERY_DAY
        return Spacing("microsecond", step * DAY, weekdays, even=even, anchor=anchor)
    step, even = _common_step(steps)
    if not even and step > SECOND:
        step = int(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS * SECOND / step)).argmin()]) * SECOND
    return Spacing("microsecond", step, even=even, anchor=anchor)


def _common_step(steps: np.ndarray) -> tuple[int, bool]:
    """Returns the shortest common step if the others are multiples of it, or else the median."""
    values, counts = np.unique(steps, return_counts=True)
    for step in values[counts >= _COMMON * len(steps)]:
        if np.mean(steps % step == 0) >= _EVEN:
            return int(step), True
    return int(np.median(steps)), False


def _weekdays(days: np.ndarray) -> str:
    """Leaves out the days of the week that never occur, if the other days seldom fail to."""
    days = np.unique(days).view(np.int64)
    seen = np.bincount((days + 3) % 7, minlength=7)  # The first day of 1970 was a Thursday.
    due = np.bincount((np.arange(days[0], days[-1] + 1) + 3) % 7, minlength=7)
    absent = (seen == 0) & (due >= 2)
    no_accident = absent[5:].all() or (due >= 3).all()
    if no_accident and (~absent).sum() > 1 and seen.sum() >= _EVEN * due[~absent].sum():
        return "".join("0" if gone else "1" for gone in absent)
    return _EVERY_DAY


def _days(local: np.ndarray) -> np.ndarray:
    return (local // DAY).astype("datetime64[D]")


def _months(local: np.ndarray) -> np.ndarray:
    return _days(local).astype("datetime64[M]").astype(np.int64)
