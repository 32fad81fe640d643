"""What is known of each column that is a feature, and how its cells become numbers."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.forecast.model.setup import POOL, SIDE_STATES
from ctw_jax.forecast.statistics import Likeness
from ctw_jax.tables.cells.sentinels import Sentinels

_LABELS_PER_COLUMN = 24  # One column of names or identifiers then cannot use up the pool.


@dataclasses.dataclass
class Column:
    """What is known of one column.

    Attributes:
      name: its name in the table.
      gaps: how many of its cells were missing in rows that have a target.
      places: the place of each of its categories in the pool.
      unplaced: how many rows had a category that found no place.
      sentinels: watches for numbers that stand for a missing value.
      likeness: watches whether it gives the target away.
    """

    name: str
    gaps: int = 0
    places: dict[str, int] = dataclasses.field(default_factory=dict)
    unplaced: int = 0
    sentinels: Sentinels = dataclasses.field(default_factory=Sentinels)
    likeness: Likeness = dataclasses.field(default_factory=Likeness)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Column":
        """Undoes `dataclasses.asdict`."""
        watches: dict[str, Any] = {
            "sentinels": Sentinels(**saved["sentinels"]),
            "likeness": Likeness(**saved["likeness"]),
        }
        return cls(**saved | watches)

    def states(self, values: np.ndarray) -> np.ndarray:
        """Numbers a side column's values as they arrive."""
        places = self.places
        states = [places.setdefault("" if pd.isna(v) else str(v), len(places)) for v in values]
        if len(places) > SIDE_STATES:
            raise ValueError(
                f"the side column {self.name!r} has over {SIDE_STATES} different values; a context "
                "should recur, as the hour does"
            )
        return np.array(states, float)

    def describe(self, kind: str | None) -> str:
        """Says in words what is done with the column as a feature."""
        if kind in (None, "date"):
            return "unused: it has no value" if kind is None else "unused: another date"
        note = f"text: {len(self.places)} labels"
        if kind == "number":
            note = "number: its level and its change, scaled by the past"
        if self.unplaced:
            note += f"; later labels, in {self.unplaced:,} rows, are ignored"
        return note + f"; {self.gaps:,} missing" * bool(self.gaps)


def pooled(
    columns: list[Column], labels: dict[int, np.ndarray], known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gives places in the pool to new categories, in the order in which they first occur.

    Args:
      columns: all the feature columns.
      labels: the categories of each column that has some, by its position in `columns`.
      known: which rows have a target. Only those bring new categories.

    Returns:
      The place `[rows, columns]` of each category, and whether each row's are known. They are
      not if all are missing, unless a column has had gaps before, as a column of holidays has.
    """
    arrivals = sorted(
        (row, i, label)
        for i, own in labels.items()
        for row, label in pd.Series(own, dtype=object)[known].dropna().drop_duplicates().items()
    )
    for i, own in labels.items():
        old, new = list(columns[i].places), pd.unique(own[known]).tolist()
        if len(old) == len(new) == 1 and new[0] not in (old[0], None) and not columns[i].gaps:
            warnings.warn(
                f"column {columns[i].name!r} was always {old[0]!r} and is now {new[0]!r}. If that "
                "names another series, fit all the rows anew with --series",
                stacklevel=2,
            )
    taken = sum(len(column.places) for column in columns)
    for _, i, label in arrivals:
        places = columns[i].places
        if label not in places and len(places) < _LABELS_PER_COLUMN and taken < POOL:
            places[label], taken = taken, taken + 1
    found, labelled = np.full((len(known), len(columns)), -1.0), np.zeros(len(known), bool)
    for i, own in labels.items():
        column, missing = columns[i], pd.isna(own)
        found[:, i] = np.where(missing, -1, [column.places.get(label, POOL) for label in own])
        gaps = missing & known
        labelled |= ~missing | (column.gaps + np.cumsum(gaps) - gaps > 0)
        column.unplaced += int(np.sum((found[:, i] == POOL) & known))
        column.gaps += int(gaps.sum())
    return found, labelled
