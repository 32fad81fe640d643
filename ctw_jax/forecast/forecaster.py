"""The whole pipeline, from rows of a table to forecasts and a report."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax._support.files import PathLike
from ctw_jax.forecast import model
from ctw_jax.forecast.design import Design
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.statistics import Mean
from ctw_jax.tables.cells import Spelling
from ctw_jax.tables.reader import CHUNK_ROWS

_VERSION = 1


class Forecaster:
    """Predicts each row's target from the row's other columns and from earlier rows, then learns.

    >>> frame = pd.DataFrame({"sales": [10.0, 20.0] * 200})
    >>> forecaster = Forecaster("sales")
    >>> list(forecaster.update(frame).columns)
    ['actual', 'prediction', 'baseline']
    >>> forecaster.report()["mae"] < forecaster.report()["baseline_mae"] / 5
    True

    Args:
      target: the column to forecast.
      features: the columns to use. By default, all others.
      side: a column that names a known context, such as the hour.
      lags: the target's change that many rows ago is a feature.
      depth: how many past errors' signs make a context.
      loss: "absolute", "squared", "logistic", or a quantile such as 0.9.
      text: columns to read as labels, even if they look like numbers.
      spelling: how the cells are written, where they do not show it.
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
    ) -> None:
        if isinstance(features, str) or isinstance(text, str):
            raise TypeError("features and text must be lists of columns, not a string")
        chosen = None if features is None else tuple(features)
        self.options = Options(target, chosen, side, tuple(lags), depth, str(loss), tuple(text))
        self.spelling = spelling or Spelling()
        self._rows, self._error, self._baseline_error = 0, Mean(), Mean()
        self._learned: tuple[Design, cj.State] | None = None

    def update(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Predicts and learns from the next rows, oldest first. If it raises, it learns nothing.

        Returns:
          For each row: `time` if there is a date column, `actual`, `prediction`, and `baseline`,
          the last known target. A row is scored if it has both `actual` and `baseline`.
        """
        if frame.empty:
            return pd.DataFrame(columns=["actual", "prediction", "baseline"], dtype=float)
        design, state = self._learned or self._start(Design.of(list(frame.columns), self.options))
        design, spelling, pieces = copy.deepcopy(design), copy.copy(self.spelling), []
        for first in range(0, len(frame), CHUNK_ROWS):
            rows = frame.iloc[first : first + CHUNK_ROWS]
            problem = design.advance(rows, self.options, spelling)
            state, outputs = model.play(self.options, state, problem)
            if self.options.loss == "logistic":
                forecasts = np.exp(-np.logaddexp(0, -outputs))
            else:
                forecasts = np.nan_to_num(problem.last) + problem.unit * outputs
            columns = {} if problem.times is None else {"time": problem.times}
            columns |= {"actual": problem.actual, "prediction": forecasts, "baseline": problem.last}
            pieces.append(pd.DataFrame(columns, rows.index))
        result = pd.concat(pieces)
        self._learned, self.spelling = (design, state), spelling
        self._rows += len(result)
        errors = absolute_errors(result)
        self._error.before(errors[:, 0])
        self._baseline_error.before(errors[:, 1])
        return result

    def report(self) -> dict[str, Any]:
        """Returns the errors so far, each column's use and the contexts, as data for JSON."""
        design, _ = self._require_rows()
        found = self.explain()
        assert found.tree is not None
        known = design.target.known
        columns = {self.options.target: f"target: {known:,} values, {self._rows - known:,} missing"}
        columns |= {c.name: design.features.describe(c) for c in design.features.columns}
        if side := design.side:
            also = f"; also {columns[side.name]}" if side.name in columns else ""
            columns[side.name] = f"side: {len(side.places)} contexts{also}"
        columns |= dict.fromkeys(design.ignored, "unused: not among the features")
        return {
            "rows": self._rows,
            "scored": self._error.count,
            "loss": self.options.loss,
            "mae": self._error.value,
            "baseline_mae": self._baseline_error.value,
            "columns": columns,
            "quantizers": dict(zip(found.names, found.weights.tolist(), strict=True)),
            "contexts": [
                {"suffix": leaf.suffix, "visits": leaf.visits, "posterior": leaf.posterior}
                for leaf in found.tree.busiest(len(found.tree.leaves))
            ],
        }

    def explain(self) -> cj.Explanation:
        """Returns the patterns of past errors that it has found to matter."""
        return model.explain(self.options, self._require_rows()[1])

    def save(self, path: PathLike) -> None:
        """Writes a checkpoint, from which `load` goes on as if there had been no break."""
        design, state = self._require_rows()
        parts: dict[str, Any] = {
            "options": self.options,
            "spelling": self.spelling,
            "design": design,
            "error": self._error,
            "baseline_error": self._baseline_error,
        }
        saved = {name: dataclasses.asdict(part) for name, part in parts.items()}
        cj.save(path, state, metadata=saved | {"forecaster": _VERSION, "rows": self._rows})

    @classmethod
    def load(cls, path: PathLike) -> "Forecaster":
        """Reads what `save` wrote."""
        saved = cj.load_metadata(path)
        if not isinstance(saved, dict) or saved.get("forecaster") != _VERSION:
            raise cj.CheckpointError(f"{path} is not a forecaster of format version {_VERSION}")
        self = cls(**saved["options"], spelling=Spelling(**saved["spelling"]))
        design, like = self._start(Design.from_dict(saved["design"]))
        with jax.enable_x64():
            self._learned = design, cj.load(path, like)
        self._rows = saved["rows"]
        self._error, self._baseline_error = Mean(**saved["error"]), Mean(**saved["baseline_error"])
        return self

    def _start(self, design: Design) -> tuple[Design, cj.State]:
        return design, model.start(self.options, design.width(self.options))

    def _require_rows(self) -> tuple[Design, cj.State]:
        if self._learned is None:
            raise ValueError("the forecaster has seen no rows yet")
        return self._learned


def absolute_errors(result: pd.DataFrame) -> np.ndarray:
    """Returns the forecast's and the baseline's errors `[rows, 2]`, with NaN in unscored rows."""
    errors = np.abs(result[["prediction", "baseline"]].to_numpy() - result[["actual"]].to_numpy())
    return np.where(np.isnan(errors[:, 1:]), np.nan, errors)
