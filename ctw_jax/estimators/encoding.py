"""Turns a table of numbers, times and text into a matrix whose width never changes."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_SPARE_FLAGS = 8  # A text column has room for this many labels beyond those of the first batch.
_MOST_FLAGS = 32  # Labels after this many are known only by their mean target.


class Numbers:
    """A column of numbers, booleans, times or durations. The last two become seconds."""

    def __init__(self, name: str) -> None:
        self.name, self.names = name, [name]

    def encode(self, cells: pd.Series, targets: np.ndarray | None) -> np.ndarray:
        cells = cells.infer_objects()
        if types.is_datetime64_any_dtype(cells):
            cells = pd.to_datetime(cells, utc=True) - pd.Timestamp(0, tz="UTC")
        if types.is_timedelta64_dtype(cells):
            cells = cells.dt.total_seconds()
        try:
            values = pd.to_numeric(cells).to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"column {self.name!r} had only numbers or gaps at first, but now: {error}"
            ) from error
        if np.isinf(values).any():
            raise ValueError(f"column {self.name!r} has inf; use NaN for a value that is missing")
        return values[:, None]


@dataclasses.dataclass
class _Label:
    place: int
    rows: int
    total: np.ndarray


class Text:
    """A column of labels, in which a gap is one more label.

    It becomes a flag for each of the first labels, and the mean target of the earlier rows with the
    same label. A label that has not been learned from is missing in all of those.
    """

    def __init__(self, name: str, first: pd.Series, outputs: int) -> None:
        self.name, self.outputs = name, outputs
        common = pd.Series(_keys(first), dtype=object).value_counts(dropna=False).index
        self.flags = min(len(common) + _SPARE_FLAGS, _MOST_FLAGS)
        self.labels = {key: _Label(i, 0, np.zeros(outputs)) for i, key in enumerate(common)}

    @property
    def names(self) -> list[str]:
        flags = [f"{self.name}={key}" for key in self.labels][: self.flags]
        spare = [f"{self.name}, spare flag {i}" for i in range(len(flags), self.flags)]
        return flags + spare + [f"{self.name}, mean target {k}" for k in range(self.outputs)]

    def encode(self, cells: pd.Series, targets: np.ndarray | None) -> np.ndarray:
        """Returns the rows' features. With `targets`, it learns from each row after encoding it."""
        values = np.full((len(cells), self.flags + self.outputs), np.nan)
        for i, key in enumerate(_keys(cells)):
            if targets is not None and key not in self.labels:
                self.labels[key] = _Label(len(self.labels), 0, np.zeros(self.outputs))
            if (label := self.labels.get(key)) is None:
                continue
            values[i, : self.flags] = np.arange(self.flags) == label.place
            if label.rows:
                values[i, self.flags :] = label.total / label.rows
            if targets is not None:
                label.rows, label.total = label.rows + 1, label.total + targets[i]
        return values


class Encoder:
    """Encodes each column as the kind that it was in the `first` batch."""

    def __init__(self, first: pd.DataFrame, names: Sequence[str], outputs: int) -> None:
        self.columns = [
            Text(name, cells, outputs) if _is_text(cells) else Numbers(name)
            for name, (_, cells) in zip(names, first.items(), strict=True)
        ]

    @property
    def names(self) -> list[str]:
        """The name of each feature of the matrix."""
        return [name for column in self.columns for name in column.names]

    def encode(self, table: pd.DataFrame, targets: np.ndarray | None = None) -> np.ndarray:
        """Returns the matrix. If there are `targets` `[rows, outputs]`, it learns from them."""
        # Only numbers can be refused. They go first, so that a refused batch teaches nothing.
        order = sorted(range(len(self.columns)), key=lambda j: isinstance(self.columns[j], Text))
        encoded = {j: self.columns[j].encode(table.iloc[:, j], targets) for j in order}
        return np.hstack([encoded[j] for j in sorted(encoded)])


def _is_text(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.CategoricalDtype | pd.StringDtype):
        return True
    kinds = "empty integer floating mixed-integer-float decimal boolean"
    times = "datetime datetime64 timedelta timedelta64"
    return types.infer_dtype(cells.dropna()) not in f"{kinds} {times}".split()


def _keys(cells: pd.Series) -> list[Any]:
    """The cells as keys of a dictionary, with one key for every kind of gap."""
    return [
        "(missing)" if gap else cell if isinstance(cell, Hashable) else repr(cell)
        for cell, gap in zip(cells, cells.isna(), strict=True)
    ]
