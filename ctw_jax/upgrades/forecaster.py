"""Reads the checkpoints of forecasters that earlier releases wrote."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax._support.files import PathLike
from ctw_jax.forecast import programs, storage
from ctw_jax.forecast.columns import Column
from ctw_jax.forecast.design import Design
from ctw_jax.forecast.learned import Learned
from ctw_jax.forecast.model import regression, running
from ctw_jax.forecast.model.setup import HOURS, WEEKDAYS, Setup
from ctw_jax.forecast.model.stages import Series
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.panel import Figures, Panel
from ctw_jax.forecast.statistics import Errors
from ctw_jax.tables.schema import Schema, time_of
from ctw_jax.tables.time import NONE, SECOND, Spelling, TimeColumns
from ctw_jax.tables.timeline import Timeline
from ctw_jax.upgrades.opening import opened

_NO_ALMANAC = {"has_dates": False, "has_flags": False}
_QUANTILE_PREFIX = re.compile(r"^(quantile|pinball|q)[:=]?")  # The loss 0.9 was also written q0.9.


@opened.register
def _forecaster(like: storage.File, saved: dict[str, Any]) -> tuple[Options, Learned]:
    """Reads a checkpoint of any earlier version, whose metadata is `saved`."""
    loss = _QUANTILE_PREFIX.sub("", saved["options"]["loss"])
    options = storage.read_options(saved["options"] | {"loss": loss})
    readers = {1: _version_1, 2: _version_2, 3: _version_3, 4: storage.read_learned}
    learned = readers[saved["forecaster"]](like.path, saved, options)
    is_undated = saved["forecaster"] == 1 or saved["seeks_time"]
    return options, _Undated(**vars(learned)) if is_undated else learned


class _Undated(Learned):
    """What version 1 learned, until more rows come. It did not record its time columns."""

    def as_dict(self) -> dict[str, Any]:
        """Version 4 is the last that can say that the time is still to be found."""
        return super().as_dict() | {"forecaster": 4, "seeks_time": True}

    def readers(
        self, frame: pd.DataFrame, options: Options, spelling: Spelling
    ) -> tuple[Schema, Timeline]:
        """Takes the time columns from the next rows, if those have any."""
        schema, timeline = super().readers(frame, options, spelling)
        if time := time_of(frame, options, spelling):
            schema.time, timeline.last = time, np.full((1, 2), NONE)
            timeline.floor = timeline.ends = timeline.last[:, 0]
        return schema, timeline


def _version_3(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    """Version 3 had no almanac, and goes on without one."""
    return storage.read_learned(path, saved | {"design": saved["design"] | _NO_ALMANAC}, options)


def _version_2(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    """Version 2 had a state for every series, and doubted no value. All of it carries over."""
    line, old = dict(saved["timeline"]), dict(saved["design"])
    time, series = line.pop("time"), line.pop("series")
    if spacing := line["spacing"] and dict(line["spacing"]):
        line["spacing"] = spacing
        spacing |= {"days": (), "day": 31 if spacing.pop("month_ends") else None}
    schema = _schema(time and TimeColumns(**time), series, old["columns"], old["side"])
    line |= {"form": Timeline.of(schema.time).form, "ends": [end for end, _ in line["last"]]}
    timeline = Timeline.from_dict(line)
    schema.unused, design = old.pop("unused"), Design.from_dict(old | _NO_ALMANAC)
    design.highest = max([0.0, *design.sentinels.span])
    setup = design.setup(options, timeline)
    fresh = jax.tree.map(lambda x: x[1:], Panel.start(setup, len(timeline.names)).states)
    states = cj.load(path, fresh.replace(doubt=None))
    states = states.replace(doubt=fresh.doubt.replace(last=states.regression.target.latest[:, 0]))
    panel = _panel(setup, states, design.known)
    return Learned(schema, timeline, design, panel, _errors(saved))


def _version_1(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    """Version 1 had only the regression, for one series, and did not keep the time of its last row.

    All its statistics and bets carry over. The smoothers start from its last value, and the
    regression keeps the forecast to itself until they do better.
    """
    old, rows = saved["design"], saved["rows"]
    columns, clock = old["features"]["columns"], old["features"]["clock"]

    def column(own: dict[str, Any]) -> Column:
        return Column(**{name: value for name, value in own.items() if name != "track"})

    schema = _schema(None, [], columns, old["side"])
    schema.unused = dict.fromkeys(old["ignored"], "not among the features")
    side, known = old["side"] and column(old["side"]), old["target"]["known"]
    shows_time = clock is not None or options.features is None
    design = Design(
        list(map(column, columns)),
        side,
        has_labels=bool(columns),
        has_calendar=True,
        shows_time=shows_time,
        has_dates=False,
        has_flags=False,
        known=known,
    )
    timeline = Timeline("rows", names=[""], last=np.array([[rows * SECOND, NONE]]), rows=rows)
    timeline.ends, timeline.floor = timeline.last[:, 0], np.array([NONE])
    setup = design.setup(options, timeline)
    fresh = programs.fresh(setup)

    # The features were those of today less the last, and there was always room for labels.
    roomy = dataclasses.replace(setup, has_labels=True)
    width = regression.width(roomy) - 1
    bettors = cj.load(path, regression.learner(setup).init(np.zeros(width)))
    kept = (
        np.arange(width)
        if columns
        else np.r_[: 2 + len(setup.lags), width - HOURS - WEEKDAYS : width]
    )

    def widened(leaf: Any, like: np.ndarray) -> np.ndarray:
        if leaf.shape == like.shape:
            return np.asarray(leaf)
        return np.concatenate([np.asarray(leaf)[..., kept], np.zeros((*like.shape[:-1], 1))], -1)

    tracks = [_track(own["track"], 2) for own in columns]
    errors = _errors(saved)
    means = np.array(errors.totals[::-1]) / max(errors.count, 1)
    state = fresh.regression.replace(
        target=_track(old["target"], len(fresh.regression.target.latest)),
        columns=jax.tree.map(lambda *x: np.stack(x, -1), *tracks) if tracks else None,
        bettors=jax.tree.map(widened, bettors, fresh.regression.bettors),
        trust=np.zeros(()),
        duel=running.Duel(means, np.array(1.0 * errors.count)),  # type: ignore[arg-type]
    )
    states = jax.tree.map(lambda x: np.array(x)[None], fresh.replace(regression=state))
    panel = _panel(setup, states, known).respaced(setup, np.array([rows]))
    return Learned(schema, timeline, design, panel, errors)


def _panel(setup: Setup, states: Series, rows: int) -> Panel:
    """Makes a panel in which each series has one of the `states`."""
    empty = Panel.start(setup)
    figures = jax.tree.map(np.array, Figures.of(states))
    slots = 1 + np.arange(len(figures.length))
    states = jax.tree.map(lambda *parts: np.concatenate(parts), empty.states, states)
    return dataclasses.replace(empty, states=states, slots=slots, figures=figures, rows=rows)


def _track(saved: dict[str, Any], reach: int) -> running.Track:
    def mean(name: str) -> running.Mean:
        total, count = (np.array(saved[name][part], float) for part in ("total", "count"))
        return running.Mean(total, count)  # type: ignore[arg-type]

    latest: Any = np.r_[saved["latest"][::-1], np.full(reach, np.nan)][:reach]
    sizes = running.Size(mean("spread")), running.Size(mean("step"))
    return running.Track(latest, mean("mean"), *sizes)


def _schema(time: TimeColumns | None, series: list[str], features: list[Any], side: Any) -> Schema:
    """Makes the schema, and takes each column's kind out of the design, which used to have it."""
    kinds = {own["name"]: own.pop("kind") for own in (*features, side) if own}
    return Schema(time, series, [own["name"] for own in features], side and side["name"], kinds)


def _errors(saved: dict[str, Any]) -> Errors:
    totals = [saved[name]["total"] for name in ("error", "baseline_error")]
    return Errors(totals, saved["error"]["count"])
