"""Running statistics of the rows before each row. How the rows are chunked does not matter."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd


@dataclasses.dataclass
class Mean:
    """A running mean that ignores NaN."""

    total: float = 0.0
    count: int = 0

    def before(self, values: np.ndarray) -> np.ndarray:
        """Takes in `values`, and returns the mean before each, or NaN while there is none."""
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
    """The typical size of the values that are not 0.

    It is the fourth power of their mean fourth root, which an outlier hardly moves.
    """

    def before(self, values: np.ndarray) -> np.ndarray:
        roots = np.sqrt(np.sqrt(np.where(values == 0, np.nan, np.abs(values))))
        return np.nan_to_num(np.square(np.square(super().before(roots))))


@dataclasses.dataclass
class Track:
    """The running statistics of a column of numbers.

    Attributes:
      latest: its last few values, with gaps filled by the value before.
      known: how many values it has had.
      mean: the mean of the medians of three values in a row, which leaves out single spikes.
      spread: the typical size of a value less the mean.
      step: the typical size of a value less the one before.
    """

    latest: list[float] = dataclasses.field(default_factory=list)
    known: int = 0
    mean: Mean = dataclasses.field(default_factory=Mean)
    spread: Size = dataclasses.field(default_factory=Size)
    step: Size = dataclasses.field(default_factory=Size)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Track":
        """Undoes `dataclasses.asdict`."""
        sizes = Size(**saved["spread"]), Size(**saved["step"])
        return cls(saved["latest"], saved["known"], Mean(**saved["mean"]), *sizes)

    def advance(self, values: np.ndarray, reach: int = 1) -> "Past":
        """Takes in `values`, and returns what was known before each, up to `reach` rows back."""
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
    """The statistics of a `Track` as they stood before each row of a chunk."""

    filled: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    step: np.ndarray

    def lag(self, rows: int) -> np.ndarray:
        """Returns the value `rows` rows before each row, or NaN if there was none yet."""
        return self.filled[len(self.filled) - len(self.mean) - rows : len(self.filled) - rows]


def in_units(values: np.ndarray, unit: np.ndarray, limit: float) -> np.ndarray:
    """Returns `values / unit`, clipped to `limit`. It is 0 where either is not known yet."""
    ratio = np.divide(values, unit, out=np.zeros_like(values), where=unit > 0)
    return np.clip(np.nan_to_num(ratio), -limit, limit)
