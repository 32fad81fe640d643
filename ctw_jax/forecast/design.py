"""Turns a table's typed columns into the rows that the model takes."""

import dataclasses
from typing import Any

import numpy as np

from ctw_jax.forecast.columns import Column, pooled
from ctw_jax.forecast.model.almanac import DAYS
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.options import Options
from ctw_jax.tables.cells.names import folded
from ctw_jax.tables.cells.sentinels import Sentinels
from ctw_jax.tables.schema import Columns, Schema
from ctw_jax.tables.time import DAY, NONE, Season
from ctw_jax.tables.timeline import Placed, Timeline


@dataclasses.dataclass
class Design:
    """All that has been learned about the table's columns.

    Attributes:
      columns: the features, in an order that does not depend on the table's.
      side: the side column, if there is one.
      has_labels: whether the model has room for categories.
      has_calendar: whether it has room for the hour and the weekday.
      shows_time: whether results have the time. They do not if the features leave it out, and no
        other option asks for it.
      has_dates: whether the model has room for the days of the month and of the year.
      has_flags: whether it has room for the effects of rare flags.
      known: how many targets there have been.
      highest: the greatest of them, or 0.
      sentinels: watches the target for numbers that stand for a missing value.
    """

    columns: list[Column]
    side: Column | None
    has_labels: bool
    has_calendar: bool
    shows_time: bool
    has_dates: bool
    has_flags: bool
    known: int = 0
    highest: float = 0.0
    sentinels: Sentinels = dataclasses.field(default_factory=Sentinels)

    @classmethod
    def of(cls, schema: Schema, options: Options, timeline: Timeline) -> "Design":
        """Makes the design once the first rows have been read and placed."""
        time = set(map(folded, schema.time_columns))
        wanted = options.features is None or time.intersection(map(folded, options.features))
        uses_time = bool(time and (wanted or options.time))
        is_number = options.loss != "logistic"
        may_be_daily = timeline.form == "dates" and (not timeline.spacing or _is_daily(timeline))
        return cls(
            list(map(Column, schema.features)),
            Column(schema.side) if schema.side else None,
            has_labels=any(schema.kinds[name] in ("text", None) for name in schema.features),
            has_calendar=uses_time and _has_calendar(timeline),
            shows_time=uses_time or bool(schema.series),
            has_dates=is_number and may_be_daily,
            has_flags=is_number and bool(schema.features),
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Design":
        """Undoes `dataclasses.asdict`."""
        parts: dict[str, Any] = {
            "columns": list(map(Column.from_dict, saved["columns"])),
            "side": saved["side"] and Column.from_dict(saved["side"]),
            "sentinels": Sentinels(**saved["sentinels"]),
        }
        return cls(**saved | parts)

    def setup(self, options: Options, timeline: Timeline) -> Setup:
        """Returns the options of the model for this table."""
        seasons = (
            timeline.grid.seasons if options.season is None else map(Season.of, options.season)
        )
        return Setup(
            lags=options.lags,
            depth=options.depth,
            loss=options.loss,
            levels=tuple(level / 100 for level in options.level),
            horizon=options.horizon,
            seasons=() if options.loss == "logistic" else tuple(seasons),
            columns=len(self.columns),
            has_labels=self.has_labels,
            has_calendar=self.has_calendar,
            has_side=self.side is not None,
            has_dates=self.has_dates,
            has_flags=self.has_flags,
        )

    def encode(self, columns: Columns, timeline: Timeline, placed: Placed) -> Row:
        """Takes in the next rows, and returns them as numbers in the order that `placed` gives."""
        rows, target, labels = self.blank(timeline, placed), placed.target, {}
        known, grouped = ~np.isnan(target), np.argsort(placed.series, kind="stable")
        follows = np.diff(placed.series[grouped], prepend=-1) == 0
        for i, column in enumerate(self.columns):
            if column.name not in columns.features:
                column.gaps += int(known.sum())
            elif (values := placed.take(columns.features[column.name])).dtype == object:
                labels[i] = values
            else:
                rows.numbers[:, i] = values
                column.gaps += int(np.sum(np.isnan(values) & known))
                column.sentinels.add(values)
                column.likeness.add(values[grouped], target[grouped], follows)
        if self.columns:
            places, labelled = pooled(self.columns, labels, known)
            rows = rows.replace(labels=places, labelled=np.where(labelled, 1.0, np.nan))
        self.known += int(known.sum())
        self.sentinels.add(target)
        if self.side:
            side = np.nan * target if columns.side is None else placed.take(columns.side)
            rows = rows.replace(side=self.side.states(side))
        return rows

    def blank(self, timeline: Timeline, placed: Placed) -> Row:
        """Returns rows of which nothing is known but their times and their targets."""
        count, columns = len(placed.gap), len(self.columns)
        missing: Any = np.full(count, np.nan)
        hour = weekday = missing
        if _has_calendar(timeline):
            clock = placed.times.clock()
            hour, weekday = clock.hour.to_numpy(float), clock.day_of_week.to_numpy(float)
        numbers: Any = np.full((count, columns), np.nan) if columns else None
        labels: Any = np.full((count, columns), -1.0) if columns else None
        side = np.full(count, self.side.places.get("", len(self.side.places)) if self.side else 0.0)
        gap, ticks, side = (own.astype(float) for own in (placed.gap, placed.clock, side))
        dates = _dates(timeline, placed) if self.has_dates else None
        return Row(placed.target, gap, ticks, numbers, labels, missing, hour, weekday, side, dates)  # type: ignore[arg-type]


def _has_calendar(timeline: Timeline) -> bool:
    """The hour and the weekday can matter only if the rows are at most a day apart."""
    spacing = timeline.spacing
    return timeline.form == "dates" and (
        spacing is None or (spacing.unit != "month" and spacing.step <= DAY)
    )


def _is_daily(timeline: Timeline) -> bool:
    return (timeline.grid.unit, timeline.grid.step) == ("microsecond", DAY)


def _dates(timeline: Timeline, placed: Placed) -> np.ndarray:
    """Each row's day of each kind in `DAYS`, from 0. A month counts only the days of the grid."""
    dates = np.full((len(placed.gap), len(DAYS)), np.nan)
    known = (placed.times.local != NONE) & _is_daily(timeline)
    days = (placed.times.local[known] // DAY).astype("datetime64[D]")
    months, weekdays = days.astype("datetime64[M]"), timeline.grid.weekdays
    first, next_first = (
        own.astype(days.dtype) for own in (months, months + np.timedelta64(1, "M"))
    )
    dates[known, 0] = np.busday_count(first, days, weekdays)
    dates[known, 1] = np.busday_count(days, next_first, weekdays) - 1
    dates[known, 2] = DAYS[0] * (months.view(np.int64) % 12) + (days - first).view(np.int64)
    return dates
