"""Reads a wide, sparse table, such as counts of words, at a cost that follows its values.

Pickled estimators name `SparseReader` by this module's path.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ctw_jax.estimators.features import Features
from ctw_jax.estimators.frames import MOST_DENSE, PartlySparse
from ctw_jax.estimators.reader import Mentions, Reader, Source


@dataclasses.dataclass(frozen=True)
class SparseReader:
    """Its methods are those of `Reader`. The index of a sparse feature is its column's place.

    Attributes:
      full: the places of the columns that are read as those of a dense table, so that the line and
        the trees see them. They are the categories, the columns that are not of numbers, and those
        that most of the first rows fill.
      dense: the reader of those.
      titles: the names of all columns, if they have any.
      width: how many there are. The words of a text have their usual indices, far beyond that.
      zeroed: the places of the full columns that had zeros. A dict may leave those out.
    """

    full: np.ndarray
    dense: Reader
    titles: Sequence[str] = ()
    width: int = 0
    zeroed: Sequence[int] = ()
    has_words = True
    can_grow = True
    plain_rows = None
    whole = ()

    @staticmethod
    def of(
        cells: Any, titles: Sequence[str], declared: Collection[int], wordy: Collection[int] | None
    ) -> "SparseReader":
        cells = PartlySparse.of(cells, np.zeros(0, int))
        columns, counts = np.unique(_tidy(cells.numbers).indices, return_counts=True)
        fullest = np.argsort(-counts, kind="stable")[:MOST_DENSE]
        filled = columns[fullest][2 * counts[fullest] > cells.shape[0]]
        full = np.union1d(filled, [*declared, *cells.places]).astype(np.int64)
        places = np.searchsorted(full, list(declared)).tolist()
        texts = None if wordy is None else np.flatnonzero(np.isin(full, list(wordy))).tolist()
        names = [titles[j] if titles else f"x{j}" for j in full]
        zeroed = np.intersect1d(filled, columns[counts < len(cells)]).tolist()
        dense = Reader().with_columns(names, places, texts)
        return SparseReader(full, dense, titles, cells.shape[1], zeroed)

    @property
    def names(self) -> list[str]:
        return self.dense.names

    @property
    def categorical(self) -> list[int]:
        return self.dense.categorical

    def with_columns(self, names: Sequence[str], *chosen: Any) -> "SparseReader":
        return dataclasses.replace(self, titles=names)

    def sources(self) -> list[Source]:
        """Those of the full columns. Each other one is a word."""
        return [own._replace(column=self.full[own.column]) for own in self.dense.sources()]

    def spell(self, feature: int, code: int) -> int | str:
        return self.dense.spell(feature, code)

    def spell_word(self, index: int) -> tuple[str, int | str]:
        if self.dense.has_words and index >= self.width:
            return self.dense.spell_word(index)
        return "column", self.titles[index] if index < len(self.titles) else index

    def read(self, cells: Any) -> Features:
        full, rest = self._split(cells)
        return _joined(self.dense.read(full), rest)

    def taught(
        self, cells: Any, y: Any, is_strict: bool = False
    ) -> tuple["SparseReader", Features, Mentions]:
        full, rest = self._split(cells)
        dense, features, mentions = self.dense.taught(full, y, is_strict)
        reader = self if dense is self.dense else dataclasses.replace(self, dense=dense)
        return reader, _joined(features, rest), mentions

    def note(self, mentions: Mentions) -> None:
        self.dense.note(mentions)

    def _split(self, cells: Any) -> tuple[np.ndarray, Any]:
        """SciPy would pick out the full columns at a cost in proportion to the width."""
        cells = PartlySparse.of(self._with_zeros(cells), self.full)
        if strays := np.setdiff1d(cells.places, self.full).tolist():
            name = self.titles[strays[0]] if self.titles else strays[0]
            raise ValueError(f"column {name!r} was sparse at first, so it must have only numbers")
        rest = _tidy(cells.numbers)
        is_full = np.isin(rest.indices, self.full)
        rows = np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))
        full = np.zeros((rest.shape[0], len(self.full)))
        full[rows[is_full], np.searchsorted(self.full, rest.indices[is_full])] = rest.data[is_full]
        rest.data[is_full | ~np.isfinite(rest.data)] = 0
        rest.eliminate_zeros()
        if cells.places.size:
            full = full.astype(object)
            full[:, np.searchsorted(self.full, cells.places)] = cells.others
        return full, rest

    def _with_zeros(self, cells: Any) -> Any:
        """Puts back the zeros that dicts have left out."""
        if not isinstance(cells, np.ndarray) or cells.dtype != object:
            return cells
        cells = cells.copy()
        for j in self.zeroed:
            cells[[cell is None for cell in cells[:, j]], j] = 0
        return cells


def _joined(features: Features, rest: Any) -> Features:
    """Puts the sparse columns beside the words of any text."""
    if features.words is None:
        return Features(features.dense, rest)
    words = features.words
    words.sum_duplicates()  # SciPy would otherwise add at a cost in proportion to the width.
    rest.resize(words.shape)
    return Features(features.dense, rest + words)


def _tidy(cells: Any) -> Any:
    """Returns a copy that stores each value once, and no zero."""
    tidy = sparse.csr_array(cells, dtype=np.float64, copy=True)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy
