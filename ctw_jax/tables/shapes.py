"""Brings a grid of cells to one shape, with a row for each time of each series."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables.cells import names
from ctw_jax.tables.time import holds_time, period_names, whole_years

_TOTALS = {"total", "grand total", "sum", "annual", "average", "mean"}


def with_index(frame: pd.DataFrame, wanted: Sequence[str] = ()) -> pd.DataFrame:
    """Makes columns of the levels of the index that hold times, or have a name and text.

    A level of other numbers only numbers the rows, unless it is `wanted` or one of several.
    """
    columns = {}
    for level, name in enumerate(frame.index.names):
        cells = pd.Series(frame.index.get_level_values(level), frame.index, name=name)
        labels = frame.index.nlevels > 1 or cells.dtype.kind not in "iuf"
        if name is not None and (labels or names.folded(name) in map(names.folded, wanted)):
            columns[str(name)] = cells.array
        elif (name is not None or labels) and name not in ("line", "row") and holds_time(cells):
            columns[str(name or "time")] = cells.array
    columns = {name: cells for name, cells in columns.items() if name not in frame.columns}
    return frame.assign(**columns) if columns else frame


def long(frame: pd.DataFrame, target: str, may_turn: bool) -> tuple[pd.DataFrame, str | None]:
    """Stacks the columns of a wide table, and leaves out rows that stand for a whole year.

    Args:
      frame: the grid.
      target: a column, several with commas between them, or a name for a wide table's cells.
      may_turn: whether columns that are named by dates may be taken for the times.

    Returns:
      The grid with a column `target`, and the column that says which of several a row came from.
    """
    chosen, label = names.listed(target, frame.columns), None
    role, periods = period_names(list(frame.columns)) if may_turn else ("", [])
    if len(chosen) > 1:
        columns = [names.find(name, frame.columns) for name in dict.fromkeys(chosen)]
        frame, label = _stacked(frame, columns, "series", target)
    elif chosen and names.find(chosen[0], frame.columns) in periods:
        raise ValueError(
            f"the columns are dates, and {target!r} is one of them. Name what the cells hold, as "
            "in --target value, to forecast each row; --time '' forecasts that column instead"
        )
    elif chosen:
        frame = frame.rename(columns={} if chosen == [target] else {chosen[0]: target})
    elif role in ("date", "year") or (role and _has_time(frame.drop(columns=periods))):
        note = f"the columns from {periods[0]} to {periods[-1]} are read as times of {target!r}"
        warnings.warn(note, stacklevel=2)
        totals = [name for name in frame.columns if names.folded(name) in _TOTALS]
        frame, _ = _stacked(frame.drop(columns=totals), periods, role, target)
    for name, cells in frame.items():
        if (years := whole_years(cells)) is not None:
            note = f"{years.sum():,} row(s) with {cells[years].iloc[0]!r} in {name!r}"
            warnings.warn(f"skipped {note}, which stand for a whole year", stacklevel=2)
            return frame[~years], label
    return frame, label


def _has_time(frame: pd.DataFrame) -> bool:
    return any(holds_time(cells) for _, cells in frame.items())


def _stacked(
    frame: pd.DataFrame, columns: list[Any], label: str, value: str
) -> tuple[pd.DataFrame, str]:
    """Gives each cell of `columns` a row, with the column's name under a new `label`."""
    rows, places = np.indices((len(frame), len(columns)))
    if label == "year":  # The rows may be the months, and then time runs down each column in turn.
        rows, places = rows.T, places.T
    while names.listed(label, frame.columns):
        label = f"other {label}"
    rows, places, labels = rows.ravel(), places.ravel(), np.array(list(map(str, columns)), object)
    added = {label: labels[places], value: frame[columns].to_numpy()[rows, places]}
    return frame.drop(columns=columns).iloc[rows].assign(**added), label
