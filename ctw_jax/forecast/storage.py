"""Writes and reads a forecaster's checkpoint. docs/checkpoints.md has each version's format."""

import dataclasses
from typing import Any

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax._support.files import PathLike
from ctw_jax._support.placement import float64_on_cpu
from ctw_jax.forecast import migration
from ctw_jax.forecast.design import Design
from ctw_jax.forecast.doubts import Doubts
from ctw_jax.forecast.learned import Learned
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.panel import Panel
from ctw_jax.forecast.statistics import Errors
from ctw_jax.tables.schema import Schema
from ctw_jax.tables.time import Spelling, TimeColumns
from ctw_jax.tables.timeline import Timeline

_VERSION = 4


def save(path: PathLike, options: Options, spelling: Spelling, learned: Learned) -> None:
    """Writes a checkpoint."""
    parts: dict[str, Any] = {"options": options, "spelling": spelling}
    parts |= {name: getattr(learned, name) for name in ("schema", "design", "errors", "doubts")}
    saved: dict[str, Any] = {name: dataclasses.asdict(part) for name, part in parts.items()}
    timeline, panel = learned.timeline.as_dict(), learned.panel
    saved |= {"timeline": timeline, "rows": timeline["rows"], "seeks_time": learned.seeks_time}
    saved["panel"] = {"slots": int(panel.slots.max(initial=0)), "kept": len(panel.owners)}
    cj.save(path, _arrays(panel), metadata={"forecaster": _VERSION} | saved)


def load(path: PathLike) -> tuple[Options, Spelling, Learned]:
    """Reads a checkpoint of any version."""
    saved = cj.load_metadata(path)
    version = saved.get("forecaster") if isinstance(saved, dict) else None
    if version not in (1, 2, 3, _VERSION):
        raise cj.CheckpointError(f"{path} is not a forecaster of format version 1 to {_VERSION}")
    given: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved["options"].items()}
    options = Options(**given)
    spelling = Spelling(**saved["spelling"] | {"na": tuple(saved["spelling"]["na"])})
    # Version 3 differs only in that its design does not mention an almanac, and so has none.
    read = {1: migration.version_1, 2: migration.version_2}.get(version, _current)
    with float64_on_cpu():
        return options, spelling, read(path, saved, options)


def _arrays(panel: Panel) -> dict[str, Any]:
    names = "slots", "figures", "kept", "owners"
    return {"states": panel.used()} | {name: getattr(panel, name) for name in names}


def _current(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    design, timeline = Design.from_dict(saved["design"]), Timeline.from_dict(saved["timeline"])
    time = saved["schema"]["time"]
    schema = Schema(**saved["schema"] | {"time": time and TimeColumns(**time)})
    blank = Panel.start(design.setup(options, timeline), **saved["panel"])
    blank = blank.grown(len(timeline.names))
    arrays = jax.tree.map(np.array, cj.load(path, _arrays(blank) | {"states": blank.states}))
    panel = dataclasses.replace(blank, **arrays, rows=design.known)
    errors, doubts = Errors(**saved["errors"]), Doubts(**saved["doubts"])
    return Learned(schema, timeline, design, panel, errors, doubts, saved["seeks_time"])
