"""The whole pipeline, from rows of a table to forecasts and a report."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax._support.files import PathLike
from ctw_jax.forecast import report, storage
from ctw_jax.forecast.learned import Learned, advance
from ctw_jax.forecast.options import Options, checked_horizon
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.timeline import Placed, Timeline


class Forecaster:
    """Forecasts one column of a table, for one series or many, learning row by row.

    >>> days = pd.date_range("2024-01-01", periods=60)
    >>> forecaster = Forecaster("sales")
    >>> past = forecaster.update(pd.DataFrame({"day": days, "sales": 100 + 10 * np.arange(60)}))
    >>> forecaster.forecast(2)[["time", "prediction"]].round({"prediction": 1})
            time  prediction
    0 2024-03-01       700.0
    1 2024-03-02       710.0

    Args:
      target: the column to forecast.
      features: the columns to use. By default, all others.
      side: a column that names a known context, such as the shift.
      lags: the target's change that many steps ago is a feature.
      depth: how many past errors' signs make a context.
      loss: "absolute", "squared", "logistic", or a quantile such as 0.9.
      text: columns to read as labels, even if they look like numbers.
      spelling: how the cells are written, where they do not show it.
      time: the column or columns of the time. By default they are found; `()` goes by the rows.
      series: the column or columns that name a series. By default they are found; `()` is none.
      season: one or two lengths of a season in steps, or 1 for none. By default they follow from
        the spacing.
      horizon: the default for `forecast`, and the horizon whose past error is reported.
      level: the percentage of the truth that an interval should hold, or several, such as [80, 95].
    """

    def __init__(
        self,
        target: str,
        *,
        features: Sequence[str] | None = None,
        side: str | None = None,
        lags: Sequence[int] = (1, 2),
        depth: int = 5,
        loss: str | float = "absolute",
        text: Sequence[str] = (),
        spelling: Spelling | None = None,
        time: str | Sequence[str] | None = None,
        series: str | Sequence[str] | None = None,
        season: float | Sequence[float] | None = None,
        horizon: int | None = None,
        level: float | Sequence[float] | None = None,
    ) -> None:
        if isinstance(features, str) or isinstance(text, str):
            raise TypeError("features and text must be lists of columns, not a string")
        chosen = None if features is None else tuple(features)
        model = target, chosen, side, tuple(lags), depth, str(loss), tuple(text)
        self.options = Options(*model, time, series, season, horizon, level)  # type: ignore[arg-type]
        self.spelling = spelling or Spelling()
        self._learned: Learned | None = None
        self._futures: dict[int, tuple[pd.DataFrame, np.ndarray]] = {}

    def update(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Predicts and learns from the next rows. If it raises, it learns nothing.

        A row with no target is forecast from the last target of its series, and leaves no trace.
        Rows that are out of order are sorted, and those whose times have been learned already are
        left out, both with a warning.

        Returns:
          For each row, under its own index: `series` and `time` if the table has them, `actual`,
          `prediction`, `baseline`, which is the last known target, and the ends of each interval,
          such as `lo_80` and `hi_80`. There is no prediction before a series' first target.
        """
        if frame.empty:
            columns = ["actual", "prediction", "baseline", *self.options.interval_columns]
            return pd.DataFrame(columns=columns, dtype=float)
        spelling = copy.copy(self.spelling)
        self._learned, placed, target, outputs = advance(
            self._learned, _with_time_column(frame), self.options, spelling
        )
        self.spelling, self._futures = spelling, {}
        return self._frame(placed, target, outputs).set_axis(frame.index[placed.rows])

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """Returns the `horizon` times after each series' last target, with the columns of `update`.

        Where `update` was given one of those rows, the forecast uses its other columns.
        """
        return self._future(horizon)[0].copy()

    def report(self) -> dict[str, Any]:
        """Returns the errors so far, the forecast and what was done, as data for JSON."""
        learned = self._require_rows()
        return report.report(self.options, learned, self._outlook())

    def explain(self, series: str | None = None) -> cj.Explanation:
        """Returns the patterns of past errors that matter in a series, by default the longest."""
        return report.explain(self.options, self._require_rows(), series)

    def save(self, path: PathLike) -> None:
        """Writes a checkpoint, from which `load` goes on as if there had been no break."""
        storage.save(path, self.options, self.spelling, self._require_rows())

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        horizon: int | None = None,
        level: float | Sequence[float] | None = None,
    ) -> "Forecaster":
        """Reads what `save` wrote. A `horizon` or a `level` takes the place of the saved one."""
        options, spelling, learned = storage.load(path)
        changes = {k: v for k, v in {"horizon": horizon, "level": level}.items() if v is not None}
        self = cls(options.target, spelling=spelling)
        self.options, self._learned = dataclasses.replace(options, **changes), learned  # type: ignore[arg-type]
        learned.panel = learned.panel.with_outputs(
            learned.design.setup(self.options, learned.timeline)
        )
        return self

    @property
    def _timeline(self) -> Timeline:
        return self._require_rows().timeline

    def _future(self, horizon: int | None) -> tuple[pd.DataFrame, np.ndarray]:
        """Returns the forecast, and which of its rows `update` has returned already."""
        if horizon is None and self.options.horizon is None:
            raise ValueError("give a horizon, to forecast or to the Forecaster")
        steps = checked_horizon(self.options.horizon if horizon is None else horizon)
        if steps not in self._futures:
            placed, outputs, had = self._require_rows().future(steps)
            frame = self._frame(placed, np.full(len(had), np.nan), outputs, asked=True)
            self._futures = {steps: (frame, had)}
        return self._futures[steps]

    def _outlook(self) -> pd.DataFrame | None:
        """The forecast to report: that of the horizon, or else the rows that were appended."""
        learned = self._require_rows()
        if not (learned.design.known and self._timeline.knows_spacing):
            return None
        if self.options.horizon:
            return self._future(None)[0]
        if not learned.appended:
            return None
        placed, outputs = learned.appended_rows()
        return self._frame(placed, np.full(len(outputs), np.nan), outputs, asked=True)

    def _frame(
        self, placed: Placed, target: np.ndarray, outputs: np.ndarray, asked: bool = False
    ) -> pd.DataFrame:
        learned, columns = self._require_rows(), {}
        timeline = learned.timeline
        if timeline.series:
            columns["series"] = np.array(timeline.names, object)[placed.series]
        if timeline.time and (learned.design.shows_time or self.options.horizon or asked):
            columns["time"] = timeline.time.as_column(placed.times)
        names = ["prediction", "baseline", *self.options.interval_columns]
        return pd.DataFrame(columns | {"actual": target} | dict(zip(names, outputs.T, strict=True)))

    def _require_rows(self) -> Learned:
        if self._learned is None:
            raise ValueError("the forecaster has seen no rows yet")
        return self._learned


def _with_time_column(frame: pd.DataFrame) -> pd.DataFrame:
    """Makes a column of an index of times, unless the frame has such a column already."""
    name = frame.index.name or "time"
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or name in frame.columns:
        return frame
    return frame.assign(**{str(name): frame.index})
