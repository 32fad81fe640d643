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
        """Takes in `values`, and gives the mean before each of them: NaN while there is none."""
        known = ~np.isnan(values)
        totals = np.cumsum(np.r_[self.total, np.where(known, values, 0)])
        counts = np.cumsum(np.r_[self.count, known])
        self.total, self.count = float(totals[-1]), int(counts[-1])
        return (totals / np.where(counts > 0, counts, np.nan))[:-1]

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None


@dataclasses.dataclass
class Size(Mean):
    """The typical size of values that are not 0, from fourth roots, which outliers hardly move."""

    def before(self, values: np.ndarray) -> np.ndarray:
        roots = np.sqrt(np.sqrt(np.where(values == 0, np.nan, np.abs(values))))
        return np.nan_to_num(np.square(np.square(super().before(roots))))


@dataclasses.dataclass
class Track:
    """A column of numbers: its latest values with gaps filled, its mean, and two spreads."""

    latest: list[float] = dataclasses.field(default_factory=list)
    known: int = 0
    mean: Mean = dataclasses.field(default_factory=Mean)  # of medians of three, so spikes drop out
    spread: Size = dataclasses.field(default_factory=Size)  # of value - mean
    step: Size = dataclasses.field(default_factory=Size)  # of value - last value

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Track":
        """Undoes `dataclasses.asdict`."""
        sizes = Size(**saved["spread"]), Size(**saved["step"])
        return cls(saved["latest"], saved["known"], Mean(**saved["mean"]), *sizes)

    def advance(self, values: np.ndarray, reach: int = 1) -> "Past":
        """Takes in `values`, and gives what was known before each, `reach` rows back."""
        reach = max(reach, 2)
        earlier = np.r_[np.full(reach - len(self.latest), np.nan), self.latest]
        filled = pd.Series(np.r_[earlier, values]).ffill().to_numpy()
        self.latest = [value for value in filled[-reach:].tolist() if not np.isnan(value)]
        self.known += int(np.count_nonzero(~np.isnan(values)))
        last, second_last = filled[reach - 1 : -1], filled[reach - 2 : -2]
        mean = self.mean.before(np.median([values, last, second_last], axis=0))
        spread = self.spread.before(values - mean)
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
