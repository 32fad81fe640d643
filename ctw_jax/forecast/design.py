"""Turns a table's typed columns into the rows that the model takes."""

import dataclasses
from typing import Any

import numpy as np

from ctw_jax.forecast.columns import Column, pooled
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.options import Options
from ctw_jax.tables.cells.names import folded
from ctw_jax.tables.cells.sentinels import Sentinels
from ctw_jax.tables.schema import Columns, Schema
from ctw_jax.tables.time import DAY, Season
from ctw_jax.tables.timeline import Placed, Timeline


@dataclasses.dataclass
class Design:
    """All that has been learned about the table's columns.

    Attributes:
      columns: the features, in an order that does not depend on the table's.
      side: the side column, if there is one.
      has_labels: whether the model has room for labels.
      has_calendar: whether it has room for the hour and the weekday.
      shows_time: whether results have the time. They do not if the features leave it out, and no
        other option asks for it.
      known: how many targets there have been.
      highest: the greatest of them, or 0.
      sentinels: watches the target for numbers that stand for a missing value.
    """

    columns: list[Column]
    side: Column | None
    has_labels: bool
    has_calendar: bool
    shows_time: bool
    known: int = 0
    highest: float = 0.0
    sentinels: Sentinels = dataclasses.field(default_factory=Sentinels)

    @classmethod
    def of(cls, schema: Schema, options: Options, timeline: Timeline) -> "Design":
        """Makes the design once the first rows have been read and placed."""
        time = set(map(folded, schema.time_columns))
        wanted = options.features is None or time.intersection(map(folded, options.features))
        uses_time = bool(time and (wanted or options.time))
        return cls(
            list(map(Column, schema.features)),
            Column(schema.side) if schema.side else None,
            has_labels=any(schema.kinds[name] in ("text", None) for name in schema.features),
            has_calendar=uses_time and _has_calendar(timeline),
            shows_time=uses_time or bool(schema.series),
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
        return Row(placed.target, gap, ticks, numbers, labels, missing, hour, weekday, side)  # type: ignore[arg-type]


def _has_calendar(timeline: Timeline) -> bool:
    """The hour and the weekday can matter only if the rows are at most a day apart."""
    spacing = timeline.spacing
    return timeline.form == "dates" and (
        spacing is None or (spacing.unit != "month" and spacing.step <= DAY)
    )
