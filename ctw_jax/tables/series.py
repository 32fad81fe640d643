"""Finds the columns that separate the series of a table, and names each row's series."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables.cells import names
from ctw_jax.tables.cells.reading import place
from ctw_jax.tables.time import Spelling

_ID_NAMES = {"unique id", "series", "series id", "series name", "item id"}
_MOST_COLUMNS, _MOST_CANDIDATES = 4, 12  # The search tries every choice of so many from so many.
_LEFT_OVER = 0.02  # This share of the repeated times may remain within the series.
_FULL = 0.8  # Unless text parts crowded times, a series must have this share of its span's times.
_CROWDED = 0.5  # Times are crowded if this share of rows has a time that another row has too.


def find_series(
    frame: pd.DataFrame,
    ticks: np.ndarray | None,
    target: np.ndarray,
    spelling: Spelling,
    sparse: bool,
) -> list[str]:
    """Returns the fewest columns of `frame` within whose values no time is repeated.

    Args:
      frame: the columns to choose from.
      ticks: the rank of each row's time among all the times, or None if there is no time.
      target: each row's target. Rows that repeat both a time and its target are not two series.
      spelling: how the cells are written.
      sparse: whether a series may lack most times, as each customer in a list of purchases does.

    Raises:
      ValueError: if there are several ways to choose, and they give different series.
    """
    codes = _candidates(frame, spelling)
    recurring = [name for name in codes if codes[name].max() < len(frame) / 2]
    ids = [name for name in recurring if names.folded(name) in _ID_NAMES][:1]
    if ticks is None or not (repeats := _conflicts(ticks, target)):
        return ids
    if ids and _repeats(_joined([ticks, codes[ids[0]]])) <= _LEFT_OVER * repeats:
        return ids
    is_text = {name: "text" in spelling.kinds(spelling.sample(frame[name])) for name in codes}
    crowded = sparse and is_crowded(ticks, target)
    varying = [name for name in codes if codes[name].max() > 0]
    varying = sorted(varying, key=lambda name: (not is_text[name], codes[name].max()))
    varying = varying[:_MOST_CANDIDATES]
    if _repeats(_joined([ticks, *map(codes.get, varying)])) > _LEFT_OVER * repeats:
        return ids
    for size in range(1, _MOST_COLUMNS + 1):
        found: dict[bytes, tuple[bool, tuple[str, ...]]] = {}
        for chosen in itertools.combinations(varying, size):
            groups = _joined([codes[name] for name in chosen])
            labels = all(is_text[name] for name in chosen)
            if _repeats(_joined([ticks, groups])) > _LEFT_OVER * repeats:
                continue
            # Any column of identifiers tells rows apart, but a series goes on in time.
            lasting = groups.max() < len(groups) / 2 or (labels and ticks.max() == 0)
            if lasting and ((labels and crowded) or _fill(groups, ticks) >= _FULL):
                found.setdefault(groups.tobytes(), (labels, chosen))
        # A column of categories is likelier to name the series than one of numbers is.
        best = max((labels for labels, _ in found.values()), default=True)
        choices = [chosen for labels, chosen in found.values() if labels == best]
        if len(choices) > 1:
            ways = " or ".join(f"--series {','.join(chosen)}" for chosen in choices)
            raise ValueError(f"times repeat, and the series are unclear; pass {ways}")
        if choices:
            return sorted(choices[0], key=list(map(str, frame.columns)).index)
    return ids


def is_crowded(keys: np.ndarray, target: np.ndarray, share: float = _CROWDED) -> bool:
    """Whether at least this `share` of the rows have the key of a row with another target."""
    if not _repeats(keys):
        return False
    distinct = pd.Series(target).groupby(keys).transform("nunique").to_numpy()
    return bool(np.mean(distinct > 1) >= share)


def series_names(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Returns each row's place in a list of names. A name joins the cells with slashes."""
    if not columns:
        return np.zeros(len(frame), np.int64), [""]
    labels = []
    for name in columns:
        cells = names.cells(frame, name)
        labels.append(_labels(cells))
        if (empty := labels[-1] == "").any():
            raise ValueError(f"{place(cells, empty)} has no series in column {name!r}")
    codes = _joined([pd.factorize(own)[0] for own in labels])
    escape = (lambda text: text.replace("/", "\\/")) if len(columns) > 1 else str
    firsts = np.unique(codes, return_index=True)[1]
    return codes, ["/".join(escape(own[row]) for own in labels) for row in firsts]


def describes_series(cells: pd.Series, series: np.ndarray) -> bool:
    """Whether a column differs between the series, but never within one."""
    codes = pd.factorize(cells, use_na_sentinel=False)[0]
    count = len(np.unique(series))
    return codes.max() > 0 and len(series) >= 8 * count and _joined([series, codes]).max() < count


def _candidates(frame: pd.DataFrame, spelling: Spelling) -> dict[str, np.ndarray]:
    """Numbers the values of each column that is full of categories or whole numbers."""
    found = {}
    for name in sorted(frame.columns, key=names.folded):
        cells = names.cells(frame, str(name))
        sample = spelling.sample(cells)
        numbers = "text" not in spelling.kinds(sample)
        if numbers and not all(_label(cell).isdigit() for cell in sample):
            continue
        codes, labels = pd.factorize(_labels(cells))
        if "" not in labels:
            found[str(name)] = codes
    return found


def _labels(cells: pd.Series) -> np.ndarray:
    """Reads a column of categories. If each is written only once, it holds for the rows below."""
    codes, distinct = pd.factorize(cells)
    labels = np.array([*map(_label, distinct.tolist()), ""], object)[codes]
    written = labels != ""
    if written[0] and 2 * written.sum() < len(labels) and not _repeats(labels[written]):
        return labels[written][np.cumsum(written) - 1]
    return labels


def _label(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _joined(columns: Sequence[Any]) -> np.ndarray:
    """Numbers the distinct rows of some columns of codes, in the order in which they occur."""
    joined = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        joined = pd.factorize(joined * (codes.max() + 1) + codes)[0]
    return joined


def _repeats(keys: np.ndarray) -> int:
    return len(keys) - len(pd.unique(keys))


def _conflicts(ticks: np.ndarray, target: np.ndarray) -> int:
    """Counts the repeats of times. If they are few and repeat the target too, there are none."""
    repeats = _repeats(ticks)
    copies = _repeats(_joined([ticks, pd.factorize(target, use_na_sentinel=False)[0]]))
    return 0 if copies >= (1 - _LEFT_OVER) * repeats and repeats < len(ticks) / 2 else repeats


def _fill(groups: np.ndarray, ticks: np.ndarray) -> float:
    """The share of the times between each group's first and last that the groups have."""
    spans = pd.Series(ticks).groupby(groups).agg(["min", "max"])
    return float(len(ticks) / (spans["max"] - spans["min"] + 1).sum())
