"""Statistics of the rows before each row. They do not depend on how the rows come in chunks."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd


@dataclasses.dataclass
class Mean:
    """A running mean that passes over NaN."""

    total: float = 0.0
    count: int = 0

    def before(self, values: np.ndarray) -> np.ndarray:
        """Takes in `values`, and gives the mean before each of them: 0 while there is none."""
        known = ~np.isnan(values)
        totals = np.cumsum(np.r_[self.total, np.where(known, values, 0)])
        counts = np.cumsum(np.r_[self.count, known])
        self.total, self.count = float(totals[-1]), int(counts[-1])
        return (totals / np.maximum(counts, 1))[:-1]

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


@dataclasses.dataclass
class Size(Mean):
    """The typical size of values that are not 0: a mean of fourth roots, which outliers hardly move."""

    def before(self, values: np.ndarray) -> np.ndarray:
        roots = np.sqrt(np.sqrt(np.where(values == 0, np.nan, np.abs(values))))
        return np.square(np.square(super().before(roots)))


@dataclasses.dataclass
class Track:
    """A column of numbers: its latest values with gaps filled, its mean, and two spreads."""

    latest: list[float] = dataclasses.field(default_factory=list)
    mean: Mean = dataclasses.field(default_factory=Mean)
    spread: Size = dataclasses.field(default_factory=Size)  # of value - mean
    step: Size = dataclasses.field(default_factory=Size)  # of value - last value

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Track":
        """Undoes `dataclasses.asdict`."""
        sizes = Size(**saved["spread"]), Size(**saved["step"])
        return cls(saved["latest"], Mean(**saved["mean"]), *sizes)

    def advance(self, values: np.ndarray, reach: int = 1) -> "Past":
        """Takes in `values`, and gives what was known before each, `reach` rows back."""
        earlier = np.r_[np.full(reach - len(self.latest), np.nan), self.latest]
        filled = pd.Series(np.r_[earlier, values]).ffill().to_numpy()
        self.latest = [value for value in filled[-reach:].tolist() if not np.isnan(value)]
        last, mean = filled[reach - 1 : -1], self.mean.before(values)
        spread = self.spread.before(np.where(np.isnan(last), np.nan, values - mean))
        return Past(filled, mean, spread, self.step.before(values - last))


@dataclasses.dataclass(frozen=True)
class Past:
    """For each row of a chunk, a `Track` as it stood before that row."""

    filled: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    step: np.ndarray

    def lag(self, rows: int) -> np.ndarray:
        """The value `rows` rows earlier, or NaN if there was none yet."""
        return self.filled[len(self.filled) - len(self.mean) - rows : len(self.filled) - rows]


def in_units(values: np.ndarray, unit: np.ndarray, limit: float) -> np.ndarray:
    """`values / unit` within `limit` of 0. It is 0 where either is not known yet."""
    ratio = np.divide(values, unit, out=np.zeros_like(values), where=unit > 0)
    return np.clip(np.nan_to_num(ratio), -limit, limit)
