"""Turns a chunk of a table into a regression problem for a learner."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.forecast.features import Column, Features
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.statistics import Track, in_units
from ctw_jax.tables import names
from ctw_jax.tables.cells import Spelling

SIDE_STATES = 512  # The table is allocated in advance, and has room for the 366 days of a year.
# Features are clipped to these many typical sizes, so that an outlier cannot wreck a forecast.
_CHANGE_LIMIT, _LEVEL_LIMIT = 25.0, 5.0


class Problem(NamedTuple):
    """A regression problem with an entry for each row. An output m means `last + unit * m`.

    Attributes:
      x: a bias, the target's change at each lag, its level, and then the other columns' features.
      y: what to fit, or NaN where there is nothing to learn.
      states: the states of the side column, if there is one.
      actual: the target as the table has it.
      last: the last known target, or NaN before the first.
      unit: the typical change of the target so far.
      times: the rows' times, if there is a date column.
    """

    x: np.ndarray
    y: np.ndarray
    states: np.ndarray | None
    actual: np.ndarray
    last: np.ndarray
    unit: np.ndarray
    times: pd.DatetimeIndex | None


@dataclasses.dataclass
class Design:
    """All that has been learned about the table itself, such as its columns' kinds and scales."""

    features: Features
    side: Column | None
    ignored: list[str]
    target: Track = dataclasses.field(default_factory=Track)

    @classmethod
    def of(cls, columns: list[Any], options: Options) -> "Design":
        """Makes the design for a table with these `columns`. Their order does not matter."""
        target = names.find(options.target, columns)
        text = [names.find(name, columns) for name in options.text]
        wanted = columns if options.features is None else options.features
        used = {names.find(str(name), columns) for name in wanted} - {target}
        side = None if options.side is None else names.find(options.side, columns)

        def column(name: Any) -> Column:
            return Column(str(name), "text" if name in text else None)

        in_order = sorted(used, key=lambda name: (names.folded(name), str(name)))
        ignored = [str(name) for name in columns if name not in {*used, target, side}]
        features = Features([column(name) for name in in_order])
        return cls(features, None if side is None else column(side), ignored)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Design":
        """Undoes `dataclasses.asdict`."""
        side = saved["side"] and Column.from_dict(saved["side"])
        features = Features.from_dict(saved["features"])
        return cls(features, side, saved["ignored"], Track.from_dict(saved["target"]))

    def width(self, options: Options) -> int:
        """Returns the number of features, which include a bias and the level of the target."""
        return 2 + len(options.lags) + self.features.width

    def advance(self, frame: pd.DataFrame, options: Options, spelling: Spelling) -> Problem:
        """Takes in the next rows, and returns their problem."""

        def cells(name: str) -> pd.Series:
            return frame[names.find(name, frame.columns)]

        target, others = cells(options.target), [cells(c.name) for c in self.features.columns]
        side = [cells(self.side.name)] if self.side else []
        parsed = [
            own for own, c in zip(others, self.features.columns, strict=True) if c.kind != "text"
        ]
        spelling.settle([target, *parsed, *side], frame.attrs.get("separator"))
        actual = spelling.numbers(target)
        if options.loss == "logistic":
            actual = _as_labels(actual, target)
        past = self.target.advance(actual, max(options.lags, default=0) + 1)
        last = past.lag(1)
        if options.loss == "logistic":
            own, y = [np.nan_to_num(2 * past.lag(k) - 1) for k in options.lags], actual
        else:
            changes = [past.lag(k) - past.lag(k + 1) for k in options.lags]
            own = [in_units(change, past.step, _CHANGE_LIMIT) for change in changes]
            y = (actual - last) / np.where(past.step > 0, past.step, np.nan)
        level = in_units(last - past.mean, past.spread, _LEVEL_LIMIT)
        rest, times = self.features.encode(others, spelling, len(frame))
        x = np.column_stack([np.ones(len(frame)), *own, level, rest])
        states = _states(self.side, side[0], spelling) if self.side else None
        return Problem(x, y, states, actual, last, past.step, times)


def _as_labels(values: np.ndarray, cells: pd.Series) -> np.ndarray:
    """Checks the targets of the logistic loss, and turns -1 into 0."""
    if (wrong := ~np.isnan(values) & ~np.isin(values, [-1, 0, 1])).any():
        raise ValueError(
            f"{cells.index.name or 'row'} {cells.index[wrong][0]}: the logistic loss needs a "
            f"target of 0 and 1, -1 and 1, or no and yes, but it is {values[wrong][0]:g}"
        )
    return np.maximum(values, 0)


def _states(column: Column, cells: pd.Series, spelling: Spelling) -> np.ndarray:
    """Numbers the side column's values in the order of their arrival. A date counts as its hour."""
    column.settle(cells, spelling)
    values: Any
    if column.kind == "date":
        values = spelling.dates(cells).hour.to_numpy(float)
    else:
        values = spelling.numbers(cells) if column.kind == "number" else spelling.labels(cells)
    places = column.places
    states = [places.setdefault("" if pd.isna(v) else str(v), len(places)) for v in values]
    if len(places) > SIDE_STATES:
        raise ValueError(
            f"the side column {column.name!r} has over {SIDE_STATES} different values; a context "
            "should recur, as the hour does"
        )
    return np.array(states)
