"""Writes and reads a forecaster's checkpoint. docs/checkpoints.md has its format."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax import upgrades
from ctw_jax._support.files import PathLike
from ctw_jax._support.placement import float64_on_cpu
from ctw_jax.forecast.design import Design
from ctw_jax.forecast.doubts import Doubts
from ctw_jax.forecast.learned import VERSION, Learned
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.panel import Panel
from ctw_jax.forecast.statistics import Errors
from ctw_jax.tables.schema import Schema
from ctw_jax.tables.time import Spelling, TimeColumns
from ctw_jax.tables.timeline import Timeline


class File(NamedTuple):
    """A forecaster's checkpoint."""

    path: PathLike


def save(path: PathLike, options: Options, spelling: Spelling, learned: Learned) -> None:
    """Writes a checkpoint."""
    panel, saved = learned.panel.compact(), learned.as_dict()
    saved["options"] = dataclasses.asdict(options)
    saved["spelling"] = dataclasses.asdict(spelling)
    saved["panel"] = {"slots": int(panel.slots.max(initial=0)), "kept": len(panel.owners)}
    cj.save(path, _arrays(panel), metadata=saved, compress=True)


@float64_on_cpu()
def load(path: PathLike) -> tuple[Options, Spelling, Learned]:
    """Reads a checkpoint of any version."""
    saved = cj.load_metadata(path)
    version = saved.get("forecaster") if isinstance(saved, dict) else None
    if version not in range(1, VERSION + 1):
        raise cj.CheckpointError(f"{path} is not a forecaster of format version 1 to {VERSION}")
    spelling = Spelling(**_with_tuples(saved["spelling"]))
    if version != VERSION:
        options, learned = upgrades.opened(File(path), saved)
    else:
        options = read_options(saved["options"])
        learned = read_learned(path, saved, options)
    return options, spelling, learned


def read_options(saved: dict[str, Any]) -> Options:
    """Returns the options that the metadata holds."""
    return Options(**_with_tuples(saved))


def read_learned(path: PathLike, saved: dict[str, Any], options: Options) -> Learned:
    """Returns what the file at `path` has learned, given its metadata and its options."""
    design, timeline = Design.from_dict(saved["design"]), Timeline.from_dict(saved["timeline"])
    time = saved["schema"]["time"]
    schema = Schema(**saved["schema"] | {"time": time and TimeColumns(**time)})
    blank = Panel.start(design.setup(options, timeline), **saved["panel"])
    blank = blank.grown(len(timeline.names))
    arrays = jax.tree.map(np.array, cj.load(path, _arrays(blank)))
    panel = dataclasses.replace(blank, **arrays, rows=design.known)
    errors, doubts = Errors(**saved["errors"]), Doubts(**saved["doubts"])
    return Learned(schema, timeline, design, panel, errors, doubts)


def _arrays(panel: Panel) -> dict[str, Any]:
    names = "slots", "figures", "kept", "owners"
    return {"states": panel.states} | {name: getattr(panel, name) for name in names}


def _with_tuples(saved: dict[str, Any]) -> dict[str, Any]:
    """JSON has turned each tuple into a list."""
    return {name: tuple(own) if isinstance(own, list) else own for name, own in saved.items()}
