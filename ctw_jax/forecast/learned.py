"""All that a forecaster has learned, and how it takes in more rows."""

import copy
import dataclasses

import numpy as np
import pandas as pd

from ctw_jax.forecast.design import Design, read_target, time_of, timeline_of
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.panel import Panel
from ctw_jax.forecast.statistics import Mean
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.timeline import Placed, Timeline
from ctw_jax.tables.times import NONE


@dataclasses.dataclass
class Learned:
    """What is known after some rows.

    Attributes:
      design: what is known of the columns.
      timeline: how far each series has come.
      panel: the model of each series.
      error: the mean absolute error of the forecasts.
      baseline_error: that of repeating the last target.
      seeks_time: whether the time columns are still to be found, as after a version-1 checkpoint.
      appended: the outputs for the rows after each series' last target, by series and gap.
    """

    design: Design
    timeline: Timeline
    panel: Panel
    error: Mean = dataclasses.field(default_factory=Mean)
    baseline_error: Mean = dataclasses.field(default_factory=Mean)
    seeks_time: bool = False
    appended: dict[int, dict[int, np.ndarray]] = dataclasses.field(default_factory=dict)

    def future(self, horizon: int) -> tuple[Placed, np.ndarray, np.ndarray]:
        """Returns the next times of each series, the outputs for them, and which the table had."""
        placed = self.timeline.future(horizon)
        if len(placed.series) == 0:
            raise ValueError("there has been no target yet to forecast from")
        outputs = self.panel.play(placed.series, self.design.blank(self.timeline, placed))
        had = np.zeros(len(outputs), bool)
        for series, rows in self.appended.items():
            first = np.searchsorted(placed.series, series)
            for gap in filter(lambda gap: 0 < gap <= horizon, rows):
                outputs[first + gap - 1], had[first + gap - 1] = rows[gap], True
        return placed, outputs, had

    def appended_rows(self) -> tuple[Placed, np.ndarray]:
        """Returns the times of the rows after each series' last target, and their outputs."""
        keys = sorted((series, gap) for series, rows in self.appended.items() for gap in rows)
        outputs = np.stack([self.appended[series][gap] for series, gap in keys])
        return self.timeline.later(*np.transpose(keys)), outputs


def advance(
    before: Learned | None, frame: pd.DataFrame, options: Options, spelling: Spelling
) -> tuple[Learned, Placed, np.ndarray, np.ndarray]:
    """Learns from the next rows. If it raises, `before` is as it was.

    Returns:
      What is then known, the rows that were new, their targets, and the model's outputs for them.
    """
    target = read_target(frame, options, spelling)
    timeline = (
        copy.copy(before.timeline) if before else timeline_of(frame, target, options, spelling)
    )
    if before and before.seeks_time and (time := time_of(frame, options, spelling)):
        timeline.time, timeline.last = time, np.full((1, 2), NONE)
        timeline.floor = timeline.last[:, 0]
    ends = timeline.last[:, 0]
    placed = timeline.place(frame, target, spelling)
    frame, target = frame.iloc[placed.rows], target[placed.rows]
    if before is None:
        design = Design.of(frame, options, timeline, placed, spelling)
        after = Learned(design, timeline, Panel.start(design.setup(options, timeline), 0))
    else:
        copies = {
            name: copy.deepcopy(getattr(before, name))
            for name in ("design", "error", "baseline_error")
        }
        after = dataclasses.replace(before, **copies, timeline=timeline, seeks_time=False)
        if timeline.spacing != before.timeline.spacing:
            # A version-1 checkpoint has no last time, so it is taken to be one step back.
            starts, dated = np.full(len(ends), placed.clock[:1].sum() - 1), ends != NONE
            starts[dated] = timeline.grid.clock_ticks(ends[dated])
            after.panel = before.panel.respaced(after.design.setup(options, timeline), starts)
    after.panel = after.panel.grown(len(timeline.names))
    if len(frame) == 0:
        return after, placed, target, np.zeros((0, 2 + len(options.interval_columns)))
    rows = after.design.encode(frame, target, timeline, placed, spelling)
    outputs = after.panel.play(placed.series, rows)
    after.error.add(np.abs(outputs[:, 0] - target))
    after.baseline_error.add(np.abs(outputs[:, 1] - target))
    _note_appended(after.appended, placed, target, outputs)
    return after, placed, target, outputs


def _note_appended(
    appended: dict[int, dict[int, np.ndarray]],
    placed: Placed,
    target: np.ndarray,
    outputs: np.ndarray,
) -> None:
    known = ~np.isnan(target)
    last_known = np.full(placed.series.max() + 1, -1)
    last_known[placed.series[known]] = np.flatnonzero(known)
    for series in np.flatnonzero(last_known >= 0).tolist():
        appended.pop(series, None)
    trailing = (np.arange(len(known)) > last_known[placed.series]) & ~np.isnan(outputs[:, 0])
    for row in np.flatnonzero(trailing):
        appended.setdefault(int(placed.series[row]), {})[int(placed.gap[row])] = outputs[row].copy()
