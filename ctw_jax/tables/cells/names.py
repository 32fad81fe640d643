"""Matches column names as people type them."""

import csv
import re
import unicodedata
from collections.abc import Iterable

import pandas as pd


def folded(text: object) -> str:
    """Returns `text` in a form that ignores case, spacing and Unicode variants."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", str(text))).strip().casefold()


def find(name: str, columns: Iterable[object]) -> object:
    """Returns the one of `columns` that `name` means. An exact match wins over a loose one."""
    columns = list(columns)
    matches = [column for column in columns if str(column) == name]
    matches = matches or [column for column in columns if folded(column) == folded(name)]
    if not matches:
        known = ", ".join(repr(str(column)) for column in columns)
        raise ValueError(f"there is no column {name!r}; the columns are {known}")
    if len(matches) > 1:
        raise ValueError(f"{len(matches)} columns are named {name!r}; rename all but one")
    return matches[0]


def listed(text: str, columns: Iterable[object]) -> list[str]:
    """Returns the `columns` that `text` names: itself, or else all that it lists with commas."""
    known = set(map(folded, columns))
    if folded(text) in known:
        return [text]
    parts = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return parts if known.issuperset(map(folded, parts)) else []


def cells(frame: pd.DataFrame, name: str) -> pd.Series:
    """Returns the column of `frame` that `name` means."""
    return frame[find(name, frame.columns)]
