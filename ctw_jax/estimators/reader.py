"""Turns a table's cells into the model's features, whose number never changes.

Pickled estimators name `Reader` by this module's path, and depend on how a label gets its code.
"""

import contextlib
import dataclasses
import functools
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ctw_jax._support.checks import BadInputWarning
from ctw_jax.estimators.frames import EXACT
from ctw_jax.estimators.kinds import FEATURES, Column, calendar

MOST_NAMES = 10_000  # The text of so many labels is kept for `explain`. The model needs none.
_HASH_KEY = "ctw_jax labels 1"


@dataclasses.dataclass(frozen=True)
class Reader:
    """How the columns of a table are read.

    Attributes:
      columns: each column.
      places: that of each feature, by its column's place and its role in `FEATURES`.
      texts: the text of the first labels that were learned from, by their codes.
    """

    columns: tuple[Column, ...]
    places: dict[tuple[int, str], int]
    texts: dict[float, str]

    @staticmethod
    def of(cells: Any, names: Sequence[str], labels: Collection[int]) -> "Reader":
        """Takes the kinds from the first `cells`, but for the columns that are known `labels`."""

        def first(j: int) -> Column:
            if j in labels:
                return Column(names[j], "labels")
            if sparse.issparse(cells):
                return Column(names[j], "numbers")
            return Column(names[j]).settled(cells[:, j])

        columns = tuple(map(first, range(len(names))))
        roles = [(j, role) for j, column in enumerate(columns) for role in FEATURES[column.kind]]
        return Reader(columns, {role: place for place, role in enumerate(roles)}, {})

    @property
    def names(self) -> list[str]:
        """The name of each feature. A column's main one has the name of the column."""

        def name(column: Column, role: str) -> str:
            is_main = role == FEATURES[column.kind][0]
            return column.name if is_main else f"{column.name}, {role}"

        return [name(self.columns[j], role) for j, role in self.places]

    @property
    def categorical(self) -> list[int]:
        """The places of the features that are labels."""
        return [place for (_, role), place in self.places.items() if role == "label"]

    def spell(self, feature: int, code: int) -> int | str:
        """Returns the text of a label, or its code if that was not kept."""
        return self.texts.get(code, code)

    def read(self, cells: Any) -> Any:
        """Returns the features. They are sparse if the cells are, and are all plain numbers."""
        return self._read(cells)[1]

    def taught(self, cells: Any, y: np.ndarray) -> tuple["Reader", Any]:
        """Returns the reader that knows what these cells show, and their features."""
        reader, features, texts = self._read(cells)
        room = MOST_NAMES - len(self.texts)
        codes = features[:, [self.places[j, "label"] for j in texts]].T if texts and room else []
        for own_codes, own_texts in zip(codes, texts.values(), strict=False):
            first = pd.unique(own_texts[~np.isnan(own_codes)])[: room // len(texts)]
            self.texts.update(zip(_codes(first).tolist(), first.tolist(), strict=True))
        return reader, features

    @functools.cached_property
    def _plain(self) -> tuple[list[int], list[int]]:
        """The columns that can usually be read all at once, and the places of their features."""
        columns = enumerate(self.columns)
        plain = [j for j, column in columns if column.kind == "numbers" and column.decimal != ","]
        return plain, [self.places[j, "value"] for j in plain]

    def _read(self, cells: Any) -> tuple["Reader", Any, dict[int, np.ndarray]]:
        if sparse.issparse(cells):
            if len(self._plain[0]) == len(self.places):
                return self, cells, {}
            cells = cells.toarray()
        features = np.full((len(cells), len(self.places)), np.nan)
        left, (plain, places) = set(range(len(self.columns))), self._plain
        with contextlib.suppress(TypeError, ValueError):
            features[:, places] = cells[:, plain]
            left -= set(plain)

        columns, texts = list(self.columns), {}
        for j in sorted(left):
            column = columns[j] = columns[j].settled(cells[:, j])
            roles = FEATURES[column.kind] if column.kind != "empty" else ()
            if "value" in roles:
                values = features[:, self.places[j, "value"]] = column.values(cells[:, j])
            if "hour" in roles:
                hours, weekdays = calendar(values)
                features[:, self.places[j, "hour"]] = hours
                features[:, self.places[j, "weekday"]] = weekdays
            if "label" in roles:
                texts[j] = _texts(column.name, cells[:, j])
                features[:, self.places[j, "label"]] = _codes(texts[j])

        if (is_infinite := np.isinf(features).any(axis=0)).any():
            name = self.names[np.argmax(is_infinite)]
            raise ValueError(f"column {name!r} has inf; use NaN for a value that is missing")
        is_same = all(columns[j] == self.columns[j] for j in left)
        reader = self if is_same else dataclasses.replace(self, columns=tuple(columns))
        return reader, features, texts


def _texts(name: str, cells: np.ndarray) -> np.ndarray:
    """Spells each label as text, which is empty for a gap.

    A reader of files makes "007" the number 7 if its column has only digits, and 7.0 if it also has
    a gap. So all three are spelled "7". Unicode's forms of one letter or space are made alike too.
    """
    with np.errstate(invalid="ignore"):
        spelled: Any = np.frompyfunc(str, 1, 1)(np.where(pd.isna(cells), "", cells.astype(object)))
    spelled = np.frompyfunc(unicodedata.normalize, 2, 1)("NFKC", spelled)
    texts = np.strings.strip(spelled.astype(np.dtypes.StringDType()))
    if (np.strings.find(texts, "e+") > 0).any():
        _warn_if_rounded(name, cells)
    whole = np.where(
        np.strings.endswith(texts, ".0"), np.strings.replace(texts, ".0", "", 1), texts
    )
    is_whole = np.strings.isdigit(np.strings.lstrip(whole, "-"))
    bare = np.strings.zfill(np.strings.lstrip(whole, "0"), 1)
    return np.where(is_whole, bare, texts).astype(object)


def _warn_if_rounded(name: str, cells: np.ndarray) -> None:
    if any(isinstance(cell, float) and abs(cell) >= EXACT for cell in cells):
        warnings.warn(
            f"column {name!r} has IDs in floats, which have lost their last digits; read it as "
            "text, or with the type Int64",
            BadInputWarning,
            stacklevel=2,
        )


def _codes(texts: np.ndarray) -> np.ndarray:
    """Hashes each label to 52 bits, which a float64 holds. A gap gets NaN."""
    hashes = pd.util.hash_array(texts, hash_key=_HASH_KEY, categorize=False)
    return np.where(texts == "", np.nan, hashes >> np.uint64(12))
