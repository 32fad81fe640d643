"""Draws a forecast, from rows that are gathered as they go by in constant memory."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctw_jax.analysis.plots import new_figure
from ctw_jax.forecast.forecaster import absolute_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECENT = 200  # The upper panel shows this many rows.
_POINTS = 2000  # The error curve is thinned to this many points, so its memory is bounded.


class Chart:
    """The latest forecasts beside the truth, and the mean errors as they developed."""

    def __init__(self) -> None:
        self._figure = new_figure(10, 7)
        self._recent = pd.DataFrame()
        self._curve = np.zeros((0, 3))  # A point is a row, its mean error and the baseline's.
        self._totals = np.zeros(3)  # These are the number of scored rows and both total errors.
        self._stride = 1

    def add(self, result: pd.DataFrame) -> None:
        """Takes in rows from `Forecaster.update`, indexed by their numbers."""
        self._recent = pd.concat([self._recent, result.tail(_RECENT)]).tail(_RECENT)
        errors = absolute_errors(result)
        terms = np.column_stack([~np.isnan(errors[:, 0]), np.nan_to_num(errors)])
        totals = self._totals + terms.cumsum(axis=0)
        self._totals = totals[-1]
        points = np.column_stack([result.index, totals[:, 1:] / np.maximum(totals[:, :1], 1)])
        self._curve = np.vstack([self._curve, points[totals[:, 0] > 0][:: self._stride]])
        while len(self._curve) > _POINTS:
            self._curve, self._stride = self._curve[::2], 2 * self._stride

    def draw(self, target: str) -> "Figure":
        recent, errors = self._figure.subplots(2)
        recent.plot(self._recent["actual"], color="black", label="actual")
        recent.plot(self._recent["prediction"], label="prediction")
        recent.set_title(f"{target}: the last rows", parse_math=False)
        errors.plot(*self._curve.T[[0, 2]], color="gray", label="repeat the last target")
        errors.plot(*self._curve.T[[0, 1]], label="prediction")
        errors.set(title="Mean absolute error so far", xlabel="row", ylim=(0, None))
        recent.legend()
        errors.legend()
        return self._figure
