"""Notices a number such as -9999 that probably stands for a missing value."""

import dataclasses

import numpy as np

_NINES = [9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_USUAL = np.array([*(-x for x in _NINES), *_NINES[3:], -100, -200, -1000, -10000, -32768, -32767])


@dataclasses.dataclass
class Sentinels:
    """Counts the usual sentinels in a column, and keeps the range of its other values."""

    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    span: list[float] = dataclasses.field(default_factory=list)

    def add(self, values: np.ndarray) -> None:
        """Takes in the next values of the column."""
        usual = np.isin(values, _USUAL)
        for value, count in zip(*np.unique(values[usual], return_counts=True), strict=True):
            self.counts[f"{value:.10g}"] = self.counts.get(f"{value:.10g}", 0) + int(count)
        if len(others := np.r_[self.span, values[~usual & ~np.isnan(values)]]):
            self.span = [float(others.min()), float(others.max())]

    def suspects(self) -> list[str]:
        """Lists those that recur, and lie far from the other values or on the other side of 0."""
        if not self.span:
            return []
        least, greatest = self.span

        def stands_apart(value: float) -> bool:
            return value < 0 <= least or max(least - value, value - greatest) > greatest - least

        return [text for text, n in self.counts.items() if n > 1 and stands_apart(float(text))]
