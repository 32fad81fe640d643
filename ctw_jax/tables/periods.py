"""Gives each period of a series one row, by joining several rows and by adding absent ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ctw_jax.tables.time import NONE, Spacing, Times

_MOST_PERIODS = 20_000_000  # One wrong date could otherwise fill the memory with absent periods.


class Rows(NamedTuple):
    """Rows of a chunk. `source` is each one's position there, or -1 for an absent period."""

    source: np.ndarray
    series: np.ndarray
    local: np.ndarray
    offset: np.ndarray
    target: np.ndarray

    @property
    def times(self) -> Times:
        return Times(self.local, self.offset)

    def take(self, rows: np.ndarray) -> "Rows":
        """Returns some of the rows."""
        return Rows(*(own[rows] for own in self))


def aggregated(rows: Rows, grid: Spacing, how: str) -> Rows:
    """Keeps the last row of each period, with the "sum", "mean" or "last" of its targets."""
    groups = pd.Series(rows.target).groupby([rows.series, grid.ticks(rows.times)], sort=False)
    target = groups.transform(how).where(groups.transform("count") > 0)
    return rows._replace(target=target.to_numpy()).take(groups.cumcount(ascending=False).eq(0))


def filled(rows: Rows, grid: Spacing, last: Times, value: float) -> Rows:
    """Gives `value` to each period with no target, from a series' first target to its last row.

    Periods after the table's last target are the future, and stay empty. `last` has the time of
    each series' last target before these rows, which are in order.
    """
    ticks, known, begun = grid.ticks(rows.times), ~np.isnan(rows.target), last.local != NONE
    starts = Times(last.local.copy(), last.offset.copy())
    firsts = rows.take(np.flatnonzero(known & ~begun[rows.series])[::-1])
    starts.local[firsts.series], starts.offset[firsts.series] = firsts.times
    series = np.flatnonzero(starts.local != NONE)
    first, end = np.full(len(begun), np.iinfo(np.int64).max), np.full(len(begun), NONE)
    first[series] = grid.ticks(starts.take(series))
    now = max(first[series].max(initial=NONE), ticks[known].max(initial=NONE))
    np.maximum.at(end, rows.series, np.minimum(ticks, now))

    counts = np.maximum(end, first)[series] - first[series]
    if counts.sum() > _MOST_PERIODS:
        raise ValueError(f"fill would make over {_MOST_PERIODS:,} rows, at one every {grid}")
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    series = np.repeat(series, counts)
    due = pd.MultiIndex.from_arrays([series, first[series] + steps])
    absent = ~due.isin(pd.MultiIndex.from_arrays([rows.series, ticks]))
    series, steps = series[absent], steps[absent]
    local = grid.after(starts.local[series], steps)
    added = Rows(
        np.full(len(series), -1), series, local, starts.offset[series], 0.0 * steps + value
    )

    empty = ~known & (first[rows.series] < ticks) & (ticks <= now)
    rows = rows._replace(target=np.where(empty, value, rows.target))
    both = Rows(*map(np.concatenate, zip(rows, added, strict=True)))
    return both.take(np.lexsort((both.times.instants, both.series))) if len(series) else rows
