"""What a forecaster says of itself, as data for JSON."""

from typing import Any

import jax
import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax.forecast.learned import Learned
from ctw_jax.forecast.model import regression
from ctw_jax.forecast.options import Options
from ctw_jax.learners.members import addend

_CLEARLY = 1 + 1e-6  # An error must be this much larger than another, or it may be rounding.


def report(options: Options, learned: Learned, forecast: pd.DataFrame | None) -> dict[str, Any]:
    """Returns the report. docs/commands.md lists its keys."""
    timeline, found = learned.timeline, explain(options, learned, None)
    assert found.tree is not None
    assert found.policy is not None
    setup = learned.panel.setup
    result = {
        "rows": timeline.rows,
        "scored": learned.error.count,
        "loss": options.loss,
        "mae": learned.error.value,
        "baseline_mae": learned.baseline_error.value,
        "columns": _columns(options, learned),
        "quantizers": dict(zip(found.names, found.weights.tolist(), strict=True)),
        "contexts": [
            {"suffix": leaf.suffix, "visits": leaf.visits, "posterior": leaf.posterior}
            for leaf in found.tree.busiest(len(found.tree.leaves))
        ],
        "policy": {
            "quantizer": found.names[found.policy.member],
            "contexts": [
                {"suffix": leaf.suffix, "visits": leaf.visits, "bias": float(leaf.action[0])}
                for leaf in found.policy.leaves
            ],
        },
        "time": {
            "columns": timeline.time_columns,
            "spacing": timeline.spacing and str(timeline.spacing),
            "seasons": [round(season.period, 2) for season in setup.seasons],
            "gaps": timeline.gaps,
            "missing": timeline.skipped_steps,
            "repeats": timeline.repeats,
        },
        "series": {"columns": timeline.series, "count": len(timeline.names)},
        "horizon": _past_errors(learned) if options.horizon and not setup.is_logistic else None,
        "forecast": [] if forecast is None else _records(forecast),
    }
    return result | {"warnings": _warnings(learned, result)}


@jax.enable_x64()
def explain(options: Options, learned: Learned, series: str | None) -> cj.Explanation:
    """Says what the forest of one series has found. By default that is the longest series."""
    panel, names = learned.panel, learned.timeline.names
    if series is not None and series not in names:
        raise ValueError(f"there is no series {series!r}; the first is {names[0]!r}")
    lengths = panel.used().regression.target.mean.count
    state = panel.one(int(lengths.argmax()) if series is None else names.index(series))
    first = f"the feature of lag {options.lags[0]}" if options.lags else "the target's level"
    forest = addend(regression.learner(panel.setup), state.regression.bettors, 0)
    return cj.explain(forest, ["sign of the error", f"sign of the error times {first}"])


def _columns(options: Options, learned: Learned) -> dict[str, str]:
    design, timeline = learned.design, learned.timeline
    missing = timeline.rows - design.known
    columns = {options.target: f"target: {design.known:,} values, {missing:,} missing"}
    columns |= {column.name: column.describe() for column in design.columns}
    columns |= {name: f"unused: {reason}" for name, reason in design.unused.items()}
    columns |= dict.fromkeys(timeline.time_columns, "date: the time")
    columns |= dict.fromkeys(timeline.series, "series: names each row's series")
    if side := design.side:
        also = f"; also {columns[side.name]}" if side.name in columns else ""
        columns[side.name] = f"side: {len(side.places)} contexts{also}"
    return columns


def _past_errors(learned: Learned) -> dict[str, Any]:
    """The mean absolute errors of all the forecasts that were made a whole horizon ahead."""
    setup, record = learned.panel.setup, learned.panel.used().record
    assert record is not None
    count = int(record.count.sum())
    means = (np.sum(record.totals, axis=0) / count).tolist() if count else [None] * 3
    return {
        "steps": setup.horizon,
        "scored": count,
        "mae": means[0],
        "baseline_mae": means[1],
        "seasonal_mae": means[2] if setup.seasons else None,
    }


def _records(forecast: pd.DataFrame) -> list[dict[str, Any]]:
    shown = forecast.drop(columns=["actual", "baseline"])
    if "time" in shown and shown["time"].dtype.kind in "MO":
        shown["time"] = shown["time"].astype(str)
    return shown.to_dict("records")


def _warnings(learned: Learned, result: dict[str, Any]) -> list[str]:
    design, found = learned.design, []
    watches = {next(iter(result["columns"])): design.sentinels}
    watches |= {column.name: column.sentinels for column in design.columns}
    suspects = {name: values for name, watch in watches.items() if (values := watch.suspects())}
    for value in dict.fromkeys(value for values in suspects.values() for value in values):
        where = ", ".join(repr(name) for name in suspects if value in suspects[name])
        found.append(
            f"{value} recurs in {where}, far from the other values. If it means a missing value, "
            f"pass --na {value}"
        )
    if leaks := [repr(column.name) for column in design.columns if column.likeness.is_suspect]:
        found.append(
            f"the same row's {', '.join(leaks)} may give the target away. Unless that is known "
            "in advance, the error one step ahead is too good to be true; choose with --features"
        )
    if learned.panel.setup.tail or learned.panel.setup.is_logistic:
        return found  # A quantile or a chance does not aim at a small absolute error.
    past = result["horizon"]
    for errors in [past] if past and past["scored"] else [result | {"steps": 1}]:
        naive = {
            "the last value": errors["baseline_mae"],
            "the last season": errors.get("seasonal_mae"),
        }
        better = [
            name
            for name, mae in naive.items()
            if mae is not None and mae * _CLEARLY < errors["mae"]
        ]
        if better:
            found.append(
                f"a naive forecast did better: {errors['steps']:,} step(s) ahead, repeating "
                f"{' or '.join(better)} had the smaller error"
            )
    return found
