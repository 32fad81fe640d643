"""From a chunk of a table to a regression problem for a learner."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.forecast import names
from ctw_jax.forecast.cells import Spelling
from ctw_jax.forecast.features import Column, Features
from ctw_jax.forecast.options import Options
from ctw_jax.forecast.running import Track, in_units

SIDE_STATES = 512
_CHANGE_LIMIT, _LEVEL_LIMIT = 25.0, 5.0


class Problem(NamedTuple):
    """One entry a row. A model's output m stands for the forecast `last + unit * m`."""

    x: np.ndarray  # a bias, the target's changes at each lag, its level, then the other columns
    y: np.ndarray  # what to fit, or NaN where there is nothing to learn
    states: np.ndarray | None  # of the side column
    actual: np.ndarray
    last: np.ndarray  # the last known target, or NaN before the first
    unit: np.ndarray
    times: pd.DatetimeIndex | None


@dataclasses.dataclass
class Design:
    """All that has been learned about the table itself."""

    features: Features
    side: Column | None
    ignored: list[str]
    target: Track = dataclasses.field(default_factory=Track)

    @classmethod
    def of(cls, columns: list[Any], options: Options) -> "Design":
        """The design for a table with these `columns`, in whatever order they stand."""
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
        return 2 + len(options.lags) + self.features.width

    def advance(self, frame: pd.DataFrame, options: Options, spelling: Spelling) -> Problem:
        """Takes in the next rows."""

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
    if (wrong := ~np.isnan(values) & ~np.isin(values, [-1, 0, 1])).any():
        raise ValueError(
            f"{cells.index.name or 'row'} {cells.index[wrong][0]}: the logistic loss needs a "
            f"target of 0 and 1, -1 and 1, or no and yes, but it is {values[wrong][0]:g}"
        )
    return np.maximum(values, 0)


def _states(column: Column, cells: pd.Series, spelling: Spelling) -> np.ndarray:
    """Numbers the values as they first occur. A date stands for its hour."""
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
