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
from ctw_jax.tables import shapes
from ctw_jax.tables.time import Spelling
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
      target: the column to forecast, or several that each hold a series. If the columns are
        dates, it is any name for what their cells hold.
      features: the columns to use. By default, all others.
      side: a column that names a known context, such as the shift.
      lags: the target's change that many steps ago is a feature.
      depth: how many past errors' signs make a context.
      loss: "absolute", "squared", "logistic", or a quantile such as 0.9.
      text: columns to read as categories, even if they look like numbers.
      spelling: how the cells are written, where they do not show it.
      time: the column or columns of the time. By default they are found; `()` goes by the rows.
      series: the column or columns that name a series. By default they are found; `()` is none.
      season: one or two lengths of a season in steps, or 1 for none. By default they follow from
        the spacing.
      horizon: the default for `forecast`, and the horizon whose past error is reported.
      level: the percentage of the truth that an interval should hold, or several, such as [80, 95].
      aggregate: "sum", "mean" or "last" joins the rows of each period.
      fill: the target of a period that has none. With "sum", it is 0 by default.
      range: the least and the greatest that the target can be. Either may be None.
      ignore: a span not to learn from, such as "2020-04..2020-06", or a list of spans.
    """

    def __init__(
        self,
        target: str | Sequence[str],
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
        aggregate: str | None = None,
        fill: float | None = None,
        range: Sequence[float | None] | None = None,
        ignore: str | Sequence[Any] | None = None,
    ) -> None:
        given: dict[str, Any] = {"target": target, "features": features, "side": side, "text": text}
        given |= {"time": time, "series": series, "season": season, "horizon": horizon}
        given |= {"aggregate": aggregate, "fill": fill, "range": range, "ignore": ignore}
        self.options = Options(**given, level=level, lags=tuple(lags), depth=depth, loss=str(loss))  # type: ignore[arg-type]
        self.spelling = spelling or Spelling()
        self._learned: Learned | None = None
        self._futures: dict[int, tuple[pd.DataFrame, np.ndarray]] = {}

    def update(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Predicts and learns from the next rows. If it raises, it learns nothing.

        A row with no target is forecast from the last target of its series, and leaves no trace.
        Rows that are out of order are sorted, and those whose times have been learned already are
        left out, both with a warning.

        Args:
          frame: the next rows, with the same columns in each call. An index that holds times or
            names of series counts as columns.

        Returns:
          For each row, under its own index: `series` and `time` if the table has them, `actual`,
          `prediction`, `baseline`, which is the last known target, and the ends of each interval,
          such as `lo_80` and `hi_80`. There is no prediction before a series' first target.
          A period that was joined has the index of its last row, and an absent one has none.
        """
        if frame.empty:
            columns = ["actual", "prediction", "baseline", *self.options.interval_columns]
            return pd.DataFrame(columns=columns, dtype=float)
        options, spelling = self.options, copy.copy(self.spelling)
        named = [*(options.time or ()), *(options.series or ())]
        frame = shapes.with_index(frame, named)
        frame, stacked = shapes.long(frame, options.target, may_turn=options.time is None)
        self._learned, placed, outputs = advance(self._learned, frame, stacked, options, spelling)
        self.spelling, self._futures = spelling, {}
        index = frame.index[placed.rows]
        if (absent := placed.rows < 0).any():
            index = index.to_flat_index().where(~absent)
        return self._frame(placed, outputs).set_axis(index)

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """Forecasts the `horizon` times after each series' last target.

        Where `update` was given one of those rows, the forecast uses its other columns.

        Args:
          horizon: how many steps to forecast. By default it is the forecaster's own.

        Returns:
          A row for each series and time, with `series` and `time` if the table has them,
          `prediction`, `baseline`, the ends of each interval, and an empty `actual`.
        """
        return self._future(horizon)[0].copy()

    def report(self) -> dict[str, Any]:
        """Returns the errors so far, the forecast and what was done, as data for JSON.

        Returns:
          What `ctw-jax fit --json` prints, less the notes. Among its keys are `rows`, `mae`,
          `baseline_mae`, `forecast`, `columns` and `warnings`.
        """
        learned = self._require_rows()
        return report.report(self.options, learned, self._outlook())

    def explain(self, series: str | None = None) -> cj.Explanation:
        """Returns the patterns of past errors that matter in a series, by default the longest.

        Args:
          series: the name of a series, as the column `series` of the results has it.

        Returns:
          An `Explanation` of that series' coin bettors, to print or to plot.
        """
        return report.explain(self.options, self._require_rows(), series)

    def save(self, path: PathLike) -> None:
        """Writes a checkpoint, from which `load` goes on as if there had been no break.

        Args:
          path: the file to write. It is replaced atomically.
        """
        storage.save(path, self.options, self.spelling, self._require_rows())

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        horizon: int | None = None,
        level: float | Sequence[float] | None = None,
        ignore: str | Sequence[Any] | None = None,
    ) -> "Forecaster":
        """Reads what `save` wrote. An option that is given takes the place of the saved one.

        Args:
          path: a checkpoint of any version.
          horizon: the default for `forecast`, and the horizon whose past error is reported.
          level: the percentage of the truth that an interval should hold, or several.
          ignore: a span not to learn from, such as "2020-04..2020-06", or a list of spans.

        Returns:
          The forecaster, ready for the next rows.
        """
        options, spelling, learned = storage.load(path)
        given = {"horizon": horizon, "level": level, "ignore": ignore}
        changes = {name: value for name, value in given.items() if value is not None}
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
            placed, outputs, had = self._require_rows().future(steps, self.options)
            frame = self._frame(placed, outputs, asked=True)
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
        return self._frame(placed, outputs, asked=True)

    def _frame(self, placed: Placed, outputs: np.ndarray, asked: bool = False) -> pd.DataFrame:
        learned, columns = self._require_rows(), {}
        schema, timeline = learned.schema, learned.timeline
        if schema.series:
            columns["series"] = np.array(timeline.names, object)[placed.series]
        if schema.time and (learned.design.shows_time or self.options.horizon or asked):
            columns["time"] = schema.time.as_column(placed.times)
        names = ["prediction", "baseline", *self.options.interval_columns]
        columns["actual"] = placed.actual
        return pd.DataFrame(columns | dict(zip(names, outputs.T, strict=True)))

    def _require_rows(self) -> Learned:
        if self._learned is None:
            raise ValueError("the forecaster has seen no rows yet")
        return self._learned
