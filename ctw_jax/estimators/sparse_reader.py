"""Reads a wide, sparse table, such as counts of words, at a cost that follows its values.

Pickled estimators name `SparseReader` by this module's path.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from ctw_jax.estimators.features import Features
from ctw_jax.estimators.reader import Reader

MOST_DENSE = 64  # A table with no more columns than this is read as a dense one.


@dataclasses.dataclass(frozen=True)
class SparseReader:
    """Its methods are those of `Reader`.

    Attributes:
      full: the places of the columns that are read as those of a dense table, so that the line and
        the trees see them. They are the categories, and the columns that most of the first rows
        fill.
      dense: the reader of those.
    """

    full: np.ndarray
    dense: Reader
    has_words = True

    @staticmethod
    def of(cells: Any, declared: Collection[int]) -> "SparseReader":
        columns, counts = np.unique(cells.indices, return_counts=True)
        fullest = np.argsort(-counts, kind="stable")[:MOST_DENSE]
        filled = columns[fullest][2 * counts[fullest] > cells.shape[0]]
        full = np.union1d(filled, list(declared)).astype(np.int64)
        places = np.searchsorted(full, list(declared)).tolist()
        first = sparse.csr_array((1, len(full)))
        return SparseReader(full, Reader.of(first, [f"x{j}" for j in full], places))

    @property
    def names(self) -> list[str]:
        return self.dense.names

    @property
    def categorical(self) -> list[int]:
        return self.dense.categorical

    def spell(self, feature: int, code: int) -> int | str:
        return self.dense.spell(feature, code)

    def spell_word(self, index: int, places: int) -> tuple[str, int | str]:
        return "column", index

    def read(self, cells: Any) -> Features:
        full, rest = self._split(cells)
        return Features(self.dense.read(full).dense, rest)

    def taught(self, cells: Any, y: np.ndarray) -> tuple["SparseReader", Features]:
        full, rest = self._split(cells)
        return self, Features(self.dense.taught(full, y)[1].dense, rest)

    def _split(self, cells: Any) -> tuple[np.ndarray, Any]:
        """SciPy would pick out the full columns at a cost in proportion to the width."""
        rest = sparse.csr_array(cells, dtype=np.float64, copy=True)
        rest.sum_duplicates()
        is_full = np.isin(rest.indices, self.full)
        rows = np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))
        full = np.zeros((rest.shape[0], len(self.full)))
        full[rows[is_full], np.searchsorted(self.full, rest.indices[is_full])] = rest.data[is_full]
        rest.data[is_full] = 0
        rest.eliminate_zeros()
        return full, rest
