"""All that a forecaster has learned, and how it takes in more rows."""

import copy
import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from ctw_jax.forecast.design import Design
from ctw_jax.forecast.doubts import Doubts
from ctw_jax.forecast.options import Options, check_size
from ctw_jax.forecast.panel import Panel
from ctw_jax.forecast.statistics import Errors
from ctw_jax.tables.schema import Schema
from ctw_jax.tables.time import NONE, Spelling, TimeColumns
from ctw_jax.tables.timeline import Placed, Timeline

VERSION = 5  # This is the version of a checkpoint's format.


@dataclasses.dataclass
class Learned:
    """What is known after some rows.

    Attributes:
      schema: the part that each column plays.
      timeline: how far each series has come.
      design: how the columns become the model's rows.
      panel: the model of each series.
      errors: those of the forecasts, and of repeating the last target.
      doubts: the rows that the model has doubted.
      appended: the outputs for the rows after each series' last target, by series and gap.
    """

    schema: Schema
    timeline: Timeline
    design: Design
    panel: Panel
    errors: Errors = dataclasses.field(default_factory=Errors)
    doubts: Doubts = dataclasses.field(default_factory=Doubts)
    appended: dict[int, dict[int, np.ndarray]] = dataclasses.field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """Returns what a checkpoint keeps of all but the panel, as data for JSON."""
        names = "schema", "design", "errors", "doubts"
        saved = {name: dataclasses.asdict(getattr(self, name)) for name in names}
        timeline = self.timeline.as_dict()
        return {"forecaster": VERSION, **saved, "timeline": timeline, "rows": timeline["rows"]}

    def readers(
        self, frame: pd.DataFrame, options: Options, spelling: Spelling
    ) -> tuple[Schema, Timeline]:
        """Returns the schema and the timeline for the next rows, as copies that those change."""
        return copy.deepcopy(self.schema), copy.copy(self.timeline)

    def future(self, horizon: int, options: Options) -> tuple[Placed, np.ndarray, np.ndarray]:
        """Returns the next times of each series, the outputs for them, and which the table had."""
        check_size(len(self.timeline.names), horizon)
        timeline, filled = self.timeline.caught_up()
        placed = timeline.future(horizon)
        if len(placed.series) == 0:
            raise ValueError("there has been no target yet to forecast from")
        parts = [(own.series, self.design.blank(timeline, own)) for own in (filled, placed) if own]
        series, rows = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        outputs = self.panel.play(series, rows, learns=False)[-len(placed.series) :, :-1]
        outputs, had = self.limited(outputs, options, np.nan), np.zeros(len(outputs), bool)
        for own, given in self.appended.items():
            first = np.searchsorted(placed.series, own)
            for gap, row in given.items():
                if 0 <= (step := gap - placed.gap[first]) < horizon:
                    outputs[first + step], had[first + step] = row, True
        return placed, outputs, had

    def appended_rows(self) -> tuple[Placed, np.ndarray]:
        """Returns the times of the rows after each series' last target, and their outputs."""
        keys = sorted((series, gap) for series, rows in self.appended.items() for gap in rows)
        outputs = np.stack([self.appended[series][gap] for series, gap in keys])
        return self.timeline.later(*np.transpose(keys)), outputs

    def limited(self, outputs: np.ndarray, options: Options, target: Any) -> np.ndarray:
        """Keeps forecasts in the range. A percentage stops at 100, until a `target` passes that."""
        low, high = options.limits
        if self.schema.is_percent and options.range == (None, None):
            seen = np.fmax.accumulate(np.append(self.design.highest, target))[:-1, None]
            return np.where(seen > 100, outputs, np.minimum(outputs, 100))
        return np.clip(outputs, low, high)


def advance(
    before: Learned | None,
    frame: pd.DataFrame,
    stacked: str | None,
    options: Options,
    spelling: Spelling,
) -> tuple[Learned, Placed, np.ndarray]:
    """Learns from the next rows of a grid, as `shapes.long` gives it. It may raise and do nothing.

    Returns:
      What is then known, the rows that were new, and the model's outputs for them.
    """
    if before is None:
        schema, timeline = Schema.of(frame, options, spelling, stacked), Timeline("rows")
    else:
        schema, timeline = before.readers(frame, options, spelling)
    columns, ends = schema.read(frame, options, spelling), timeline.last[:, 0]
    if options.loss == "logistic":
        columns = columns._replace(target=np.maximum(columns.target, 0))
    if before:
        schema.check_series(frame, columns, options, spelling)
    _instruct(timeline, schema.time, options, spelling, is_new=before is None)
    placed = timeline.place(columns)
    check_size(len(timeline.names), options.horizon or 1)

    if before is None:
        design = Design.of(schema, options, timeline)
        after = Learned(schema, timeline, design, Panel.start(design.setup(options, timeline)))
    else:
        design, tallies = copy.deepcopy(before.design), (before.errors, before.doubts)
        after = Learned(schema, timeline, design, before.panel, *tallies, before.appended)
        if timeline.spacing != before.timeline.spacing:
            # A series that has no last time is taken to have ended one step before these rows.
            starts, dated = np.full(len(ends), placed.clock[:1].sum() - 1), ends != NONE
            starts[dated] = timeline.clocks(ends[dated])
            after.panel = before.panel.respaced(after.design.setup(options, timeline), starts)
    after.panel = after.panel.grown(len(timeline.names))
    if len(placed.rows) == 0:
        return after, placed, np.zeros((0, 2 + len(options.interval_columns)))
    rows = after.design.encode(columns, timeline, placed)
    found = after.panel.play(placed.series, rows)
    outputs = after.limited(found[:, :-1], options, rows.value)
    after.design.highest = float(np.fmax.reduce(rows.value, initial=after.design.highest))
    after.errors = after.errors.after(np.abs(outputs[:, :2] - rows.value[:, None]))
    after.doubts = after.doubts.after(placed, found[:, -1])
    _note_appended(after.appended, placed, outputs)
    return after, placed, outputs


def _instruct(
    timeline: Timeline, time: TimeColumns | None, options: Options, spelling: Spelling, is_new: bool
) -> None:
    """Tells the timeline what the options say about periods. A sum of no rows is 0."""
    if time is None and (options.aggregate or options.fill is not None):
        raise ValueError("aggregate and fill need the table's times; name them with --time")
    timeline.form = Timeline.of(time).form
    timeline.aggregate = options.aggregate
    timeline.fill = 0.0 if options.fill is None and options.aggregate == "sum" else options.fill
    timeline.ignore = [(time or TimeColumns({}, "count")).span(s, spelling) for s in options.ignore]
    timeline.by_calendar |= is_new and options.season is None


def _note_appended(
    appended: dict[int, dict[int, np.ndarray]], placed: Placed, outputs: np.ndarray
) -> None:
    known = ~np.isnan(placed.actual)
    last_known = np.full(placed.series.max() + 1, -1)
    last_known[placed.series[known]] = np.flatnonzero(known)
    for series in np.flatnonzero(last_known >= 0).tolist():
        appended.pop(series, None)
    trailing = (np.arange(len(known)) > last_known[placed.series]) & ~np.isnan(outputs[:, 0])
    for row in np.flatnonzero(trailing):
        appended.setdefault(int(placed.series[row]), {})[int(placed.gap[row])] = outputs[row].copy()
