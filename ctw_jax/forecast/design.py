"""Works out the part that each column of a table plays, and turns its rows into numbers."""

import copy
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.forecast.columns import Column, pooled
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.options import Options
from ctw_jax.tables import names
from ctw_jax.tables.cells import Spelling, place
from ctw_jax.tables.finding_time import find_time, named_time, note_unread_time
from ctw_jax.tables.sentinels import Sentinels
from ctw_jax.tables.series import describes_series, find_series
from ctw_jax.tables.spacing import Season
from ctw_jax.tables.time_names import has_role
from ctw_jax.tables.timeline import Placed, Timeline
from ctw_jax.tables.times import DAY, NONE, TimeColumns


@dataclasses.dataclass
class Design:
    """All that has been learned about the table's columns.

    Attributes:
      columns: the features, in an order that does not depend on the table's.
      side: the side column, if there is one.
      unused: the reason why each of the other columns is not a feature.
      has_labels: whether the model has room for labels.
      has_calendar: whether it has room for the hour and the weekday.
      shows_time: whether results have the time. They do not if the features leave it out, and no
        other option asks for it.
      known: how many targets there have been.
      sentinels: watches the target for numbers that stand for a missing value.
    """

    columns: list[Column]
    side: Column | None
    unused: dict[str, str]
    has_labels: bool
    has_calendar: bool
    shows_time: bool
    known: int = 0
    sentinels: Sentinels = dataclasses.field(default_factory=Sentinels)

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        options: Options,
        timeline: Timeline,
        placed: Placed,
        spelling: Spelling,
    ) -> "Design":
        """Makes the design from the first rows, which are in the order that `placed` gives."""
        found = {name: names.find(name, frame.columns) for name in _named(options)}
        time = [names.find(name, frame.columns) for name in timeline.time_columns]
        taken = {
            found[options.target],
            *time,
            *(names.find(n, frame.columns) for n in timeline.series),
        }
        wanted = (
            set(frame.columns) if options.features is None else {found[n] for n in options.features}
        )
        side, text = options.side and found[options.side], [found[name] for name in options.text]

        def column(name: Any) -> Column:
            return Column(str(name), "text" if name in text else None)

        columns: list[Column] = []
        unused: dict[str, str] = {}
        for name in sorted(set(frame.columns) - taken, key=lambda n: (names.folded(n), str(n))):
            if name not in wanted:
                unused |= {} if name == side else {str(name): "not among the features"}
            elif describes_series(cells := names.cells(frame, str(name)), placed.series):
                unused[str(name)] = "it is the same all through each series"
            else:
                columns.append(column(name))
                columns[-1].settle(cells, spelling)
        uses_time = bool(time) and (bool(wanted.intersection(time)) or options.time is not None)
        return cls(
            columns,
            None if side is None else column(side),
            unused,
            has_labels=any(own.kind in ("text", None) for own in columns),
            has_calendar=uses_time and _has_calendar(timeline),
            shows_time=uses_time or bool(timeline.series),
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

    def encode(
        self,
        frame: pd.DataFrame,
        target: np.ndarray,
        timeline: Timeline,
        placed: Placed,
        spelling: Spelling,
    ) -> Row:
        """Takes in the next rows, in the order that `placed` gives, and returns them as numbers."""
        rows, known, labels = self.blank(timeline, placed), ~np.isnan(target), {}
        grouped = np.argsort(placed.series, kind="stable")
        follows = np.diff(placed.series[grouped], prepend=-1) == 0
        for i, column in enumerate(self.columns):
            cells = names.cells(frame, column.name)
            column.settle(cells, spelling)
            if column.kind == "text":
                labels[i] = spelling.labels(cells)
            elif column.kind is None:
                column.gaps += int(known.sum())
            elif column.kind == "number":
                values = rows.numbers[:, i] = spelling.numbers(cells)
                column.gaps += int(np.sum(np.isnan(values) & known))
                column.sentinels.add(values)
                column.likeness.add(values[grouped], target[grouped], follows)
        if self.columns:
            places, labelled = pooled(self.columns, labels, known)
            rows = rows.replace(labels=places, labelled=np.where(labelled, 1.0, np.nan))
        self.known += int(known.sum())
        self.sentinels.add(target)
        rows = rows.replace(value=target)
        if self.side:
            rows = rows.replace(side=self.side.states(names.cells(frame, self.side.name), spelling))
        return rows

    def blank(self, timeline: Timeline, placed: Placed) -> Row:
        """Returns rows of which nothing is known but their times."""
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
        return Row(missing, gap, ticks, numbers, labels, missing, hour, weekday, side)  # type: ignore[arg-type]


def read_target(frame: pd.DataFrame, options: Options, spelling: Spelling) -> np.ndarray:
    """Settles the decimal mark from the columns in use, and returns the target as numbers."""
    text = [names.find(name, frame.columns) for name in options.text]
    used = [str(c) for c in frame.columns] if options.features is None else _named(options)
    cells = names.cells(frame, options.target)
    # A time of day such as 18.30 says nothing about the decimal mark.
    others = (names.cells(frame, name) for name in used if not has_role(name, "clock"))
    spelling.settle(
        [cells, *(c for c in others if c.name not in text)], frame.attrs.get("separator")
    )
    values = spelling.numbers(cells)
    if options.loss != "logistic":
        return values
    if (wrong := ~np.isnan(values) & ~np.isin(values, [-1, 0, 1])).any():
        raise ValueError(
            f"{place(cells, wrong)}: the logistic loss needs a target of 0 and 1, -1 and 1, or no "
            f"and yes, but it is {values[wrong][0]:g}"
        )
    return np.maximum(values, 0)


def time_of(frame: pd.DataFrame, options: Options, spelling: Spelling) -> TimeColumns | None:
    """Returns the time columns that the options name, or else those that the first rows show."""
    if options.time is not None:
        return named_time(frame, spelling, options.time) if options.time else None
    others = [options.target, *options.text, *(options.series or ())]
    left_out = {names.find(name, frame.columns) for name in others}
    if options.features is not None:  # A date among the features goes before any other.
        unwanted = set(frame.columns) - {names.find(n, frame.columns) for n in options.features}
        if found := find_time(frame, spelling, left_out | unwanted):
            wider = find_time(frame, spelling, left_out)
            return (
                wider if wider and set(found.roles.values()) < set(wider.roles.values()) else found
            )
    if not (found := find_time(frame, spelling, left_out)):
        note_unread_time(frame, spelling, left_out)
    return found


def timeline_of(
    frame: pd.DataFrame, target: np.ndarray, options: Options, spelling: Spelling
) -> Timeline:
    """Makes the timeline for a table that starts with these rows."""
    timeline = Timeline(time_of(frame, options, spelling), [])
    if options.series is not None:
        timeline.series = [str(names.find(name, frame.columns)) for name in options.series]
        return timeline
    taken = [names.find(name, frame.columns) for name in [options.target, *timeline.time_columns]]
    others, ticks = frame.drop(columns=taken), None
    if timeline.time is not None:
        instants = copy.copy(timeline.time).read(frame, spelling).instants
        dated = instants != NONE
        others, target = others[dated], target[dated]
        ticks = np.unique(instants[dated], return_inverse=True)[1]
    timeline.series = find_series(others, ticks, target, spelling) if len(others) else []
    return timeline


def _named(options: Options) -> list[str]:
    return [options.target, *(options.features or ()), *options.text, *filter(None, [options.side])]


def _has_calendar(timeline: Timeline) -> bool:
    """The hour and the weekday can matter only if the rows are at most a day apart."""
    spacing = timeline.spacing
    return timeline.has_dates and (
        spacing is None or (spacing.unit != "month" and spacing.step <= DAY)
    )
