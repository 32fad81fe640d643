"""Draws a forecast, from rows that are gathered as they go by in constant memory."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ctw_jax._numerics.printing import printable
from ctw_jax.analysis.plots import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES = 4  # Only the first few series are drawn.
_RECENT, _LEAST_PAST = 400, 60  # A panel shows five horizons of the past, within these limits.
_POINTS = 2000  # The error curve is thinned to this many points, so its memory is bounded.


class Chart:
    """The latest values of each series with their forecast, and the errors so far."""

    def __init__(self) -> None:
        self._recent: dict[str, pd.DataFrame] = {}
        self._curve = np.zeros((0, 3))  # A point is a row, its mean error and the baseline's.
        self._totals = np.zeros(3)  # These are the number of scored rows and both total errors.
        self._stride = 1

    def add(self, result: pd.DataFrame) -> None:
        """Takes in rows from `Forecaster.update` or `forecast`, indexed by their numbers."""
        names = result.get("series", pd.Series("", result.index))
        for name in [*self._recent, *names.unique()[:_MOST_SERIES]]:
            if name in self._recent or len(self._recent) < _MOST_SERIES:
                self._recent.setdefault(name, result[:0])
        for name, old in self._recent.items():
            rows = pd.concat([own for own in (old, result[names == name]) if len(own)] or [old])
            self._recent[name] = rows[max(_past_rows(rows) - _RECENT, 0) :]
        errors = np.abs(
            result[["prediction", "baseline"]].to_numpy() - result[["actual"]].to_numpy()
        )
        terms = np.column_stack([~np.isnan(errors[:, 0]), np.nan_to_num(errors)])
        totals = self._totals + terms.cumsum(axis=0)
        self._totals = self._totals + terms.sum(axis=0)
        points = np.column_stack([result.index, totals[:, 1:] / np.maximum(totals[:, :1], 1)])
        self._curve = np.vstack([self._curve, points[terms[:, 0] > 0][:: self._stride]])
        while len(self._curve) > _POINTS:
            self._curve, self._stride = self._curve[::2], 2 * self._stride

    def draw(self, target: str, report: dict[str, Any]) -> "Figure":
        """Draws a panel for each series, and under them the errors that `report` has."""
        count, past = len(self._recent), report["horizon"]
        figure = new_figure(10, 2.2 + (3.6 if count == 1 else 2.4 * count))
        heights = [figure.get_figheight() - 2.2, 2.2]
        upper, lower = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
        panels = upper.subplots(count, squeeze=False)[:, 0]
        for axes, (name, rows) in zip(panels, self._recent.items(), strict=True):
            _draw_series(axes, rows)
            axes.set_title(printable(target + f": {name}" * bool(name)), parse_math=False)
        panels[0].legend(loc="upper left", ncols=5)
        errors = lower.subplots(1, 1 + bool(past and past["scored"]), squeeze=False)[0]
        errors[0].plot(*self._curve.T[[0, 2]], color="gray", label="last value")
        errors[0].plot(*self._curve.T[[0, 1]], label="forecast")
        errors[0].set(title="Mean absolute error so far, row by row", xlabel="row", ylim=(0, None))
        errors[0].legend()
        if len(errors) > 1:
            _draw_past_errors(errors[1], past)
        return figure


def _past_rows(rows: pd.DataFrame) -> int:
    """Counts the rows up to the last that has a target."""
    return int(np.flatnonzero(rows["actual"].notna()).max(initial=-1)) + 1


def _draw_series(axes: "Axes", rows: pd.DataFrame) -> None:
    ahead = len(rows) - _past_rows(rows)
    rows = rows.tail(ahead + max(5 * ahead, _LEAST_PAST)) if ahead else rows
    x, past = rows.get("time", rows.index).to_numpy(), len(rows) - ahead
    if x.dtype == object:  # Times with offsets are drawn on their local clock.
        x = pd.DatetimeIndex([time.replace(tzinfo=None) for time in x]).to_numpy()
    banded = slice(past if ahead else 0, None)
    for i, lower in enumerate([name for name in rows if name.startswith("lo_")][::-1]):
        ends = rows[lower].to_numpy()[banded], rows[f"hi_{lower[3:]}"].to_numpy()[banded]
        axes.fill_between(
            x[banded],
            *ends,
            color="tab:blue",
            alpha=0.15 + 0.1 * min(i, 4),
            linewidth=0,
            label=f"{lower[3:]}%",
        )
    axes.plot(x, rows["actual"], color="black", label="actual")
    forecast = rows["prediction"].to_numpy()
    axes.plot(x[:past], forecast[:past], color="tab:blue", linewidth=0.8, label="row by row")
    if ahead:
        axes.plot(x[past:], forecast[past:], ".-", color="tab:blue", linewidth=2, label="forecast")


def _draw_past_errors(axes: "Axes", past: dict[str, Any]) -> None:
    keys = {"forecast": "mae", "last value": "baseline_mae", "last season": "seasonal_mae"}
    errors = {label: past[key] for label, key in keys.items() if past[key] is not None}
    bars = axes.barh(list(errors), list(errors.values()), color=["tab:blue", "gray", "gray"])
    axes.bar_label(bars, fmt="%.4g", padding=3)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.set(title=f"Mean absolute error {past['steps']:,} step(s) ahead")
