"""The rows that a reader has made of a table, and how they are handed to a model."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ctw_jax.models.model import Model
from ctw_jax.models.running.readings import sparse_width
from ctw_jax.models.state import ModelState

_AT_ONCE = 2**23  # The model gets about this many numbers at a time, so that wide rows fit.


@dataclasses.dataclass(frozen=True)
class Features:
    """Some rows. They can be indexed as those of a matrix can.

    Attributes:
      dense: the numbers and the codes of categories. SciPy's rows are made dense only piece by
        piece.
      words: the sparse features as SciPy's compressed rows, or None if the model takes none.
    """

    dense: Any
    words: Any = None

    def __len__(self) -> int:
        return self.dense.shape[0]

    def __getitem__(self, rows: Any) -> "Features":
        return Features(self.dense[rows], None if self.words is None else self.words[rows])

    @property
    def piece_size(self) -> int:
        """How many rows the model may get at once."""
        width = 0 if self.words is None else sparse_width(np.diff(self.words.indptr).max(initial=0))
        return max(_AT_ONCE // (self.dense.shape[1] + 2 * width), 1)

    def pieces(self) -> Iterator[slice]:
        size = self.piece_size
        return (slice(first, first + size) for first in range(0, len(self), size))

    def matrices(self) -> tuple[np.ndarray, Any]:
        """Returns the arguments `x` and `sparse` of a model's methods."""
        x = self.dense.toarray() if sparse.issparse(self.dense) else self.dense
        if self.words is None:
            return x, None
        lengths = np.diff(self.words.indptr)
        is_filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
        indices, values = np.zeros(is_filled.shape, np.int64), np.zeros(is_filled.shape)
        indices[is_filled], values[is_filled] = self.words.indices, self.words.data
        return x, (indices, values)

    def only_row(self) -> tuple[np.ndarray, Any]:
        """Like `matrices`, for one row. A model has quicker programs for that."""
        x, words = self.matrices()
        return x[0], words and (words[0][0], words[1][0])

    def columns(self) -> Iterator[np.ndarray]:
        """Yields each dense column, and then one that is equal where rows have the same words."""
        dense = sparse.csc_array(self.dense) if sparse.issparse(self.dense) else self.dense
        for j in range(dense.shape[1]):
            yield dense[:, [j]].toarray()[:, 0] if sparse.issparse(dense) else dense[:, j]
        if self.words is not None:
            keys = np.cos(self.words.indices) * self.words.data
            rows = np.repeat(np.arange(len(self)), np.diff(self.words.indptr))
            yield np.bincount(rows, keys, len(self))

    def fingerprint(self) -> int:
        """A hash of the rows."""
        x, words = self.matrices()
        return hash(b"".join(array.tobytes() for array in (x, *(words or ()))))

    def answers(self, method: Callable[..., Any], state: Any) -> np.ndarray:
        """Returns what one of a model's methods predicts for each row."""
        if len(self) == 1:
            x, words = self.only_row()
            return np.array(method(state, x, sparse=words))[None]
        pieces = (self[rows].matrices() for rows in self.pieces())
        return np.concatenate([method(state, x, sparse=words) for x, words in pieces])


@dataclasses.dataclass(frozen=True)
class Examples:
    """Some rows, their targets and their weights."""

    features: Features
    y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Examples":
        return Examples(self.features[rows], self.y[rows], self.weights[rows])

    def flat(self, model: Model, state: ModelState) -> np.ndarray:
        """Returns the rows as the programs take them."""
        x, words = self.features.matrices()
        return model._rows(state, x, x, self.y, self.weights, words)

    def pieces(self, model: Model, state: ModelState) -> Iterator[np.ndarray]:
        """The same, piece by piece."""
        return (self[rows].flat(model, state) for rows in self.features.pieces())
