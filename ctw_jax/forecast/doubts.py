"""Keeps the rows that the model has doubted, so that the report can name them."""

import dataclasses
from typing import Any

import numpy as np

from ctw_jax.tables.timeline import Placed

_KEPT = 20


@dataclasses.dataclass
class Doubts:
    """The doubted rows, each as its series' number, its local time and its value.

    Attributes:
      count: how many have been set aside.
      latest: the last few of those.
      at_the_end: those that are the last value of their series, set aside or not.
    """

    count: int = 0
    latest: list[Any] = dataclasses.field(default_factory=list)
    at_the_end: list[Any] = dataclasses.field(default_factory=list)

    def after(self, placed: Placed, marks: np.ndarray) -> "Doubts":
        """Takes in the next rows, whose `marks` are as `Draft.doubt`."""

        def rows(where: np.ndarray) -> list[Any]:
            parts = (
                own[where].tolist() for own in (placed.series, placed.times.local, placed.actual)
            )
            return list(map(list, zip(*parts, strict=True)))

        known = np.flatnonzero(~np.isnan(placed.target))[::-1]
        series, places = np.unique(placed.series[known], return_index=True)
        last, moved = known[places], set(series.tolist())
        ends = [row for row in self.at_the_end if row[0] not in moved] + rows(last[marks[last] > 0])
        sure = marks == 1
        return Doubts(
            self.count + int(sure.sum()), (self.latest + rows(sure))[-_KEPT:], sorted(ends)
        )
