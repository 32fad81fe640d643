"""The spacing of a table's times, and the seasons that follow from it."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np

from ctw_jax.tables.time.columns import DAY, NONE, SECOND, Times

_YEAR = 365.2425
_ONE_DAY = np.timedelta64(1, "D")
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
_MONTH = _YEAR / 12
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
      days: the days of a monthly grid that has several points in a month. The last day is 31.
      lead: how long before its first day a month begins, for times around the turn of the month.
      day: the day of a monthly grid, or None if each series keeps its own. Day 0 is the eve of 1.
      roll: whether that day moves "backward" or "forward" to the next day in `roll_to`.
      roll_to: a mask like `weekdays`. The last Friday is day 31, rolled backward to a Friday.
      whole_days: whether the times are those of events, each of which counts for its day.
      even: false if the times do not lie on the grid.
      anchor: one point of the grid.
    """

    unit: str = "count"
    step: int = SECOND
    weekdays: str = _EVERY_DAY
    days: tuple[int, ...] = ()
    lead: int = 0
    day: int | None = dataclasses.field(default=None, compare=False)
    roll: Literal["backward", "forward"] = dataclasses.field(default="backward", compare=False)
    roll_to: str = dataclasses.field(default=_EVERY_DAY, compare=False)
    whole_days: bool = dataclasses.field(default=False, compare=False)
    even: bool = dataclasses.field(default=True, compare=False)
    anchor: int = dataclasses.field(default=0, compare=False)

    def ticks(self, times: Times) -> np.ndarray:
        """Returns the ticks by which gaps are measured. A change of the clocks makes no gap."""
        within_a_day = self.unit == "microsecond" and self.step < DAY
        return self.clock_ticks(times.instants if within_a_day else times.local)

    def clock_ticks(self, local: np.ndarray) -> np.ndarray:
        """Returns the ticks of local times, which say where in a season they are."""
        if self.days:
            months = _months(local) + (_day_of_month(local) - self.days[0]) / _MONTH
            return np.round(len(self.days) * months).astype(np.int64)
        if self.unit == "month":
            first = _months(np.array(self.anchor + self.lead))
            return (_months(local + self.lead) - first) // self.step
        ticks = (local - self.anchor + self.step // 2) // self.step
        if self.weekdays == _EVERY_DAY:
            return ticks
        first = _days(np.array(self.anchor))
        days = np.busday_offset(first + ticks * _ONE_DAY, 0, "backward", self.weekdays)
        return np.busday_count(first, days, self.weekdays)

    def calendar_ticks(self, local: np.ndarray) -> np.ndarray:
        """Like `clock_ticks`, but a week's tick has the place of its ISO week in the year."""
        if (self.unit, self.step) != ("microsecond", 7 * DAY):
            return self.clock_ticks(local)
        year, week, _ = Times.naive(local).clock().isocalendar().to_numpy(float).T
        return (year - 1970 + (np.minimum(week, 52) - 0.5) / 52) * _YEAR / 7

    def snapped(self, times: Times) -> Times:
        """Returns the times at which rows count, which for events is the start of their day."""
        if not self.whole_days:
            return times
        return Times.naive(np.where(times.local == NONE, NONE, times.local // DAY * DAY))

    def after(self, local: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Returns the local times that are some `steps` later than `local`."""
        if self.days:
            months, places = np.divmod(self.clock_ticks(local) + steps, len(self.days))
            days = self._on_day(months, np.array(self.days)[places])
        elif self.unit == "month":
            months, own = _months(local + self.lead), _day_of_month(local + self.lead)
            day = own - self.lead // DAY if self.day is None else self.day
            days = self._on_day(months + steps * self.step, day)
        elif self.weekdays != _EVERY_DAY:
            days = np.busday_offset(_days(local), steps, "backward", self.weekdays)
        else:
            return local + steps * self.step
        return days.view(np.int64) * DAY + local % DAY

    def _on_day(self, months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        """Returns that `day` of each month, or else its last, after the roll."""
        first, after = (own.astype("M8[M]").astype("M8[D]") for own in (months, months + 1))
        days = np.minimum(first + day * _ONE_DAY, after) - _ONE_DAY
        return np.busday_offset(days, 0, self.roll, self.roll_to)

    @property
    def seasons(self) -> tuple[Season, ...]:
        """The day and the week, the week and the year, or the year, as the step allows."""
        if self.unit != "microsecond":
            yearly = self.unit == "month" and self.step < 12 and 12 % self.step == 0
            return (Season.of(12 // self.step * (len(self.days) or 1)),) if yearly else ()
        days, week = self.step / DAY, self.weekdays.count("1")
        if days < 1:
            periods = [1 / days] * (days <= 0.5) + [7 / days] * (7 / days <= _LONGEST_WEEK)
            return tuple(Season.of(round(period, 6)) for period in periods)
        if days == 1:
            return Season.of(week), Season(_YEAR * week / 7, 52)
        return (Season(_YEAR / days, min(int(_YEAR / days), 52)),) * (_YEAR / days >= 2)

    def __str__(self) -> str:
        if self.days:
            return f"month on days {' and '.join(map(str, self.days))}"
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


def infer_spacing(series: np.ndarray, times: Times, dates: bool, events: bool) -> Spacing | None:
    """Finds the grid on which the times of each series lie, or None if no series has two.

    If the rows may be `events`, times that lie on no grid are gathered by the day.
    """
    order = np.lexsort((times.instants, series))
    times, anchor = times.take(order), int(times.local[0])
    pairs = (np.diff(series[order]) == 0) & (np.diff(times.instants) > 0)
    if not pairs.any():
        return None
    steps = np.diff(times.instants)[pairs]
    step, even = _common_step(steps)
    if not dates:
        return Spacing("count", step, even=even, anchor=anchor)
    if np.median(steps) > 0.9 * DAY:
        found = _in_days_or_months(times.local, pairs)
    else:
        if not even and step > SECOND:
            step = int(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS * SECOND / step)).argmin()]) * SECOND
        found = Spacing("microsecond", step, even=even)
    # Times to the minute always lie on a grid, but events leave most of it empty.
    regular = np.mean(np.abs(steps / found.step - 1) < 0.25) > 0.5 or found.unit == "month"
    coarse = found.step >= _UNITS["hour"] and (steps % found.step == 0).mean() >= _EVEN
    if events and not (regular or coarse) and np.ptp(times.local) > 2 * DAY:
        weekdays = _weekdays(_days(times.local))
        return Spacing("microsecond", DAY, weekdays, whole_days=True, anchor=anchor // DAY * DAY)
    return dataclasses.replace(found, anchor=anchor)


def _in_days_or_months(local: np.ndarray, pairs: np.ndarray) -> Spacing:
    """Finds a grid of whole days. `pairs` marks the steps that go on within a series."""
    steps, lead = np.maximum(np.diff(local)[pairs], 1), _lead(local, pairs)
    months = np.diff(_months(local + lead))[pairs]
    four_weekly = len(steps) > 1 and np.mean(steps == 28 * DAY) >= _EVEN
    if np.median(steps) > 27 * DAY and np.mean(months > 0) > _EVEN and not four_weekly:
        step, even = _common_step(months[months > 0])
        return _with_best_day(Spacing("month", step, lead=lead, even=even), local, pairs)
    step, even = _common_step(np.maximum((steps + DAY // 2) // DAY, 1))
    if np.mean(steps == step * DAY) < _EVEN and (days := _days_in_a_month(local, steps)):
        return _with_best_day(Spacing("month", 1, days=days), local, pairs)
    weekdays = _weekdays(_days(local)) if step == 1 else _EVERY_DAY
    return Spacing("microsecond", step * DAY, weekdays, even=even)


def _days_in_a_month(local: np.ndarray, steps: np.ndarray) -> tuple[int, ...]:
    """Returns the two or three days of the month that most times are on, if there are such."""
    count, ends = round(_MONTH * DAY / np.median(steps)), _day_of_month(local + DAY) == 1
    seen = np.bincount(np.where(ends, 31, _day_of_month(local)), minlength=32)
    days = np.sort(np.argsort(-seen, kind="stable")[:count])
    spread = np.round((days - days[0]) * count / _MONTH) == np.arange(len(days))
    usual = seen[days].min() > 1 and seen[days].sum() > 0.6 * len(local)  # Weekends shift some.
    return tuple(days.tolist()) if count in (2, 3) and spread.all() and usual else ()


def _lead(local: np.ndarray, pairs: np.ndarray) -> int:
    """Months begin early if the times lie on both sides of their turn, as rolled paydays may."""

    def alike(lead: int) -> int:
        return np.unique(np.diff(_months(local + lead))[pairs], return_counts=True)[1].max()

    week = _UNITS["week"]
    around_the_turn = (_months(local - week) < _months(local + week)).all()
    return max((0, week), key=alike) if around_the_turn else 0


def _with_best_day(grid: Spacing, local: np.ndarray, pairs: np.ndarray) -> Spacing:
    """Gives a monthly grid the day and the roll that best foretell each date from the last."""
    dates = local // DAY * DAY
    before, later = np.unique([dates[:-1][pairs], dates[1:][pairs]], axis=1)
    steps = grid.clock_ticks(later) - grid.clock_ticks(before)
    usual = np.bincount(_weekday(_days(local))).argmax()
    one_weekday = "".join("01"[int(weekday == usual)] for weekday in range(7))
    rolls: list[Any] = [("backward", mask) for mask in (_EVERY_DAY, _TRADING_DAYS, one_weekday)]
    rolls.append(("forward", _TRADING_DAYS))
    # A tie goes to the first of these, so the plainest come first.
    grids = [dataclasses.replace(grid, day=31), grid] + [
        dataclasses.replace(grid, day=day, roll=roll, roll_to=roll_to)
        for day in (31, *range(1, 31), 0)
        for roll, roll_to in rolls
    ]
    return max(grids, key=lambda own: np.sum(own.after(before, steps) == later))


def _common_step(steps: np.ndarray) -> tuple[int, bool]:
    """Returns the shortest common step if the others are multiples of it, or else the median."""
    values, counts = np.unique(steps, return_counts=True)
    for step in values[counts >= _COMMON * len(steps)]:
        if np.mean(steps % step == 0) >= _EVEN:
            return int(step), True
    return int(np.median(steps)), False


def _weekdays(days: np.ndarray) -> str:
    """Leaves out the days of the week that never occur, if the other days seldom fail to."""
    days = np.unique(days)
    seen = np.bincount(_weekday(days), minlength=7)
    due = np.bincount(_weekday(np.arange(days[0], days[-1] + _ONE_DAY)), minlength=7)
    absent = (seen == 0) & (due >= 2)
    no_accident = absent[5:].all() or (due >= 3).all()
    if no_accident and (~absent).sum() > 1 and seen.sum() >= _EVEN * due[~absent].sum():
        return "".join("0" if gone else "1" for gone in absent)
    return _EVERY_DAY


def _days(local: np.ndarray) -> np.ndarray:
    return (local // DAY).astype("datetime64[D]")


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days.view(np.int64) + 3) % 7  # The first day of 1970 was a Thursday.


def _months(local: np.ndarray) -> np.ndarray:
    return _days(local).astype("datetime64[M]").astype(np.int64)


def _day_of_month(local: np.ndarray) -> np.ndarray:
    return (_days(local) - _days(local).astype("datetime64[M]")).astype(np.int64) + 1
