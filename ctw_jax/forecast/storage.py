"""Writes and reads a forecaster's checkpoint. docs/checkpoints.md has both versions' formats."""

import dataclasses
from typing import Any

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax._support.files import PathLike
from ctw_jax.forecast.columns import Column
from ctw_jax.forecast.design import Design
from ctw_jax.forecast.learned import Learned
from ctw_jax.forecast.model import regression, running
from ctw_jax.forecast.model.setup import HOURS, WEEKDAYS
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.panel import Panel
from ctw_jax.forecast.statistics import Mean
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.timeline import Timeline
from ctw_jax.tables.times import NONE, SECOND

_VERSION = 2


def save(path: PathLike, options: Options, spelling: Spelling, learned: Learned) -> None:
    """Writes a checkpoint."""
    parts: dict[str, Any] = {
        "options": options,
        "spelling": spelling,
        "design": learned.design,
        "error": learned.error,
        "baseline_error": learned.baseline_error,
    }
    saved: dict[str, Any] = {name: dataclasses.asdict(part) for name, part in parts.items()}
    timeline = learned.timeline.as_dict()
    saved |= {"timeline": timeline, "rows": timeline["rows"], "seeks_time": learned.seeks_time}
    cj.save(path, learned.panel.used(), metadata={"forecaster": _VERSION} | saved)


def load(path: PathLike) -> tuple[Options, Spelling, Learned]:
    """Reads a checkpoint of any version."""
    saved = cj.load_metadata(path)
    version = saved.get("forecaster") if isinstance(saved, dict) else None
    if version not in (1, _VERSION):
        raise cj.CheckpointError(f"{path} is not a forecaster of format version 1 or {_VERSION}")
    given: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved["options"].items()}
    options = Options(**given)
    spelling = Spelling(**saved["spelling"] | {"na": tuple(saved["spelling"]["na"])})
    with jax.enable_x64():
        learned = (_version_1 if version == 1 else _version_2)(path, saved, options)
    learned.error, learned.baseline_error = Mean(**saved["error"]), Mean(**saved["baseline_error"])
    return options, spelling, learned


def _version_2(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    design, timeline = Design.from_dict(saved["design"]), Timeline.from_dict(saved["timeline"])
    panel = Panel.start(design.setup(options, timeline), len(timeline.names))
    panel.states = jax.tree.map(np.array, cj.load(path, panel.states))
    return Learned(design, timeline, panel, seeks_time=saved["seeks_time"])


def _version_1(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    """Version 1 had only the regression, for one series, and did not keep the time of its last row.

    All its statistics and bets carry over. The smoothers start from its last value, and the
    regression keeps the forecast to itself until they do better.
    """
    old, rows = saved["design"], saved["rows"]
    columns, clock = old["features"]["columns"], old["features"]["clock"]

    def column(own: dict[str, Any]) -> Column:
        return Column(**{name: value for name, value in own.items() if name != "track"})

    unused = dict.fromkeys(old["ignored"], "not among the features")
    side, known = old["side"] and column(old["side"]), old["target"]["known"]
    shows_time = clock is not None or options.features is None
    design = Design(
        list(map(column, columns)), side, unused, bool(columns), True, shows_time, known
    )
    timeline = Timeline(None, [], [""], np.array([[rows * SECOND, NONE]]), rows=rows)
    setup = design.setup(options, timeline)
    panel = Panel.start(setup, 1)
    fresh = panel.one(0)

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
    errors = np.array([saved[name]["total"] for name in ("baseline_error", "error")])
    scored = float(saved["error"]["count"])
    state = fresh.regression.replace(
        target=_track(old["target"], len(fresh.regression.target.latest)),
        columns=jax.tree.map(lambda *x: np.stack(x, -1), *tracks) if tracks else None,
        bettors=jax.tree.map(widened, bettors, fresh.regression.bettors),
        trust=np.zeros(()),
        duel=running.Duel(errors / max(scored, 1), np.array(scored)),  # type: ignore[arg-type]
    )
    panel.states = jax.tree.map(lambda x: np.array(x)[None], fresh.replace(regression=state))
    return Learned(design, timeline, panel.respaced(setup, np.array([rows])), seeks_time=True)


def _track(saved: dict[str, Any], reach: int) -> running.Track:
    def mean(name: str) -> running.Mean:
        total, count = (np.array(saved[name][part], float) for part in ("total", "count"))
        return running.Mean(total, count)  # type: ignore[arg-type]

    latest: Any = np.r_[saved["latest"][::-1], np.full(reach, np.nan)][:reach]
    sizes = running.Size(mean("spread")), running.Size(mean("step"))
    return running.Track(latest, mean("mean"), *sizes)
