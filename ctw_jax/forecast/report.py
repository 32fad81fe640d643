"""What a forecaster says of itself, as data for JSON."""

from typing import Any

import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax._support.placement import float64_on_cpu
from ctw_jax.forecast.cautions import cautions
from ctw_jax.forecast.learned import Learned
from ctw_jax.forecast.model import regression
from ctw_jax.forecast.options import Options
from ctw_jax.learners.members import addend
from ctw_jax.tables.time import TimeColumns, Times


def report(options: Options, learned: Learned, forecast: pd.DataFrame | None) -> dict[str, Any]:
    """Returns the report. docs/commands.md lists its keys."""
    timeline, found = learned.timeline, explain(options, learned, None)
    assert found.tree is not None
    assert found.policy is not None
    setup, schema = learned.panel.setup, learned.schema
    result = {
        "rows": timeline.rows,
        "scored": learned.errors.count,
        "loss": options.loss,
        "mae": learned.errors.means[0],
        "baseline_mae": learned.errors.means[1],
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
            "columns": schema.time_columns,
            "spacing": timeline.spacing and str(timeline.spacing),
            "seasons": [round(season.period, 2) for season in setup.seasons],
            "gaps": timeline.gaps,
            "missing": timeline.skipped_steps,
            "repeats": timeline.repeats,
            "aggregate": timeline.aggregate,
            "fill": timeline.fill,
            "filled": timeline.absent,
            "ignored": timeline.ignored,
        },
        "series": {"columns": schema.series, "count": len(timeline.names)},
        "horizon": _past_errors(learned) if options.horizon and not setup.is_logistic else None,
        "doubted": _doubted(learned),
        "forecast": [] if forecast is None else _records(forecast),
    }
    return result | {"warnings": cautions(options, learned, result)}


@float64_on_cpu()
def explain(options: Options, learned: Learned, series: str | None) -> cj.Explanation:
    """Says what the forest of one series has found. By default that is the longest series."""
    panel, names = learned.panel, learned.timeline.names
    if series is not None and series not in names:
        raise ValueError(f"there is no series {series!r}; the first is {names[0]!r}")
    lengths = panel.figures.length
    state = panel.one(int(lengths.argmax()) if series is None else names.index(series))
    first = f"the feature of lag {options.lags[0]}" if options.lags else "the target's level"
    forest = addend(regression.learner(panel.setup), state.regression.bettors, 0)
    return cj.explain(forest, ["sign of the error", f"sign of the error times {first}"])


def _columns(options: Options, learned: Learned) -> dict[str, str]:
    design, schema, timeline = learned.design, learned.schema, learned.timeline
    missing = timeline.rows - design.known
    columns = {options.target: f"target: {design.known:,} values, {missing:,} missing"}
    columns |= {
        column.name: column.describe(schema.kinds[column.name]) for column in design.columns
    }
    columns |= {name: f"unused: {reason}" for name, reason in schema.unused.items()}
    columns |= dict.fromkeys(schema.time_columns, "date: the time")
    columns |= dict.fromkeys(schema.series, "series: names each row's series")
    if side := design.side:
        also = f"; also {columns[side.name]}" if side.name in columns else ""
        columns[side.name] = f"side: {len(side.places)} contexts{also}"
    return columns


def _past_errors(learned: Learned) -> dict[str, Any]:
    """The mean absolute errors of all the forecasts that were made a whole horizon ahead."""
    setup, figures = learned.panel.setup, learned.panel.totals()
    count = int(figures.scored)
    means = (figures.errors / count).tolist() if count else [None] * 3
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


def _doubted(learned: Learned) -> dict[str, Any]:
    def record(series: int, local: int, actual: float) -> dict[str, Any]:
        time = columns.as_column(Times.naive(np.r_[local]))
        name = {"series": learned.timeline.names[series]} if learned.schema.series else {}
        return name | {"time": str(time.astype(str)[0]), "actual": actual}

    doubts, columns = learned.doubts, learned.schema.time or TimeColumns({}, "count")
    rows = {
        name: [record(*row) for row in getattr(doubts, name)] for name in ("latest", "at_the_end")
    }
    return {"count": doubts.count} | rows
