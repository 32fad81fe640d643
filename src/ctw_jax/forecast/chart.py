"""A picture of a forecast, gathered in flat memory."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctw_jax.forecast.forecaster import absolute_errors
from ctw_jax.plots import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECENT, _POINTS = 200, 2000


class Chart:
    """The latest forecasts beside the truth, and the mean errors as they developed."""

    def __init__(self) -> None:
        self._figure = new_figure(10, 7)
        self._recent = pd.DataFrame()
        self._curve = np.zeros((0, 3))  # row, error, baseline's error
        self._totals, self._stride = np.zeros(3), 1  # scored rows and both errors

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
