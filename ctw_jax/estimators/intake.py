"""How an estimator takes in a table or events: which columns it has, and how it checks them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from ctw_jax.estimators import arguments, dicts, frames
from ctw_jax.estimators.plain import Draft
from ctw_jax.estimators.reader import Reader
from ctw_jax.estimators.sparse_reader import SparseReader


class Intake(BaseEstimator):
    """The columns of an estimator. A frame's are fixed, and those of rows as dicts are *open*."""

    categorical_features: Any
    text_features: Any
    n_features_in_: int
    _encoder: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _first_cells(self, X: Any, whole: bool) -> tuple[Any, Any]:
        """Takes the columns from a first batch or a `whole` table. Returns cells and a reader."""
        if (rows := dicts.rows_of(X)) is not None:
            names = dicts.new_keys(rows, ())
            if not whole:
                dicts.check_room((), names)
            reader = Reader().with_columns(names, *self._chosen(names, is_open=not whole))
            return self._with_keys(rows, names), reader

        cells = frames.cells_of(X)
        validate_data(self, _named(X, cells), skip_check_array=True, reset=True)
        names = self._names() or [f"x{j}" for j in range(cells.shape[1])]
        declared, wordy = self._chosen(names, is_open=False)
        declared |= frames.declared_categorical(X)
        if frames.is_wide_and_sparse(cells):
            return cells, SparseReader.of(cells, self._names(), declared, wordy)
        return cells, Reader().with_columns(names, declared, wordy)

    def _more_cells(self, X: Any) -> tuple[Any, Any]:
        """The same for a later batch that is to be learned. Its new keys become columns."""
        known, rows = self._names(), dicts.rows_of(X, self._encoder.whole)
        if rows is None or not self._has_names():
            return self._known_cells(X), self._encoder
        if not (new := dicts.new_keys(rows, known)):
            return dicts.cells_of(rows, known), self._encoder
        dicts.check_room(known, new)
        self._check_growth(f"the key {new[0]!r}")
        names = [*known, *new]
        reader = self._encoder.with_columns(names, *self._chosen(names, is_open=True))
        return self._with_keys(rows, names), reader

    def _known_cells(self, X: Any) -> Any:
        """Returns the cells. scikit-learn's check is slow, so it runs only if something differs."""
        known, rows = self._names(), dicts.rows_of(X, self._encoder.whole)
        if rows is not None and self._has_names():
            return dicts.cells_of(rows, known)
        X = X if rows is None else pd.DataFrame(rows, dtype=object)
        cells = frames.cells_of(X)
        if cells.shape[1] != self.n_features_in_ or frames.column_names(X) != known:
            validate_data(self, _named(X, cells), skip_check_array=True, reset=False)
        return cells

    def _plain_row(self, X: Any, is_taught: bool) -> Draft | None:
        """Reads X the quick way, if it is one plain row."""
        if (plain := self._encoder.plain_rows) is None:
            return None
        row = X[0] if type(X) is list and len(X) == 1 else X
        if type(row) is dict and self._has_names():
            return plain.of_dict(dicts.by_paths(row, self._encoder.whole), is_taught)
        is_row = type(X) is np.ndarray and X.shape == (1, self.n_features_in_)
        if is_row and X.dtype.kind in "biuf" and not self._has_names():
            return plain.of_cells(X[0].tolist(), is_taught)
        return None

    def _check_growth(self, gain: str) -> None:
        if not self._encoder.can_grow:
            raise ValueError(f"a model of the first release cannot gain {gain}; call fit")

    def _with_keys(self, rows: Sequence[dicts.Row], names: Sequence[str]) -> np.ndarray:
        self.feature_names_in_, self.n_features_in_ = np.array(names, object), len(names)
        return dicts.cells_of(rows, names)

    def _has_names(self) -> bool:
        return hasattr(self, "feature_names_in_")

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", ()))

    def _chosen(self, names: Sequence[str], is_open: bool) -> tuple[set[int], set[int] | None]:
        """The places of the columns that the parameters declare to be categories, and texts."""
        declared, wordy = (
            arguments.places(argument, getattr(self, argument), names, is_open)
            for argument in ("categorical_features", "text_features")
        )
        return declared, None if self.text_features is None else wordy

    def _changed_columns(self) -> list[str]:
        """Names the parameters that ask for a column to be read in another way than it is."""
        if not isinstance(reader := self._encoder, Reader):
            return []
        declared, wordy = self._chosen([column.name for column in reader.columns], is_open=True)
        changed = []
        if any(reader.columns[j].kind != "labels" for j in declared):
            changed.append("categorical_features")
        if (wordy or set()) - set(reader.wordy):
            changed.append("text_features")
        return changed


def _named(X: Any, cells: Any) -> Any:
    """The form of a table from which scikit-learn can read both its names and its width."""
    if isinstance(X, pd.DataFrame):
        return X
    names = frames.column_names(X)
    return pd.DataFrame(columns=names) if names else cells
