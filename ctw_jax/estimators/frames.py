"""Takes the cells out of any container, so that nothing later depends on how they were stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

EXACT = 2**53  # A float64 holds every whole number below this.


def from_dicts(X: Any, names: Sequence[str] | None) -> Any:
    """Turns a row that is a dict, or a list of them, into a frame, and leaves other tables alone.

    The frame has the known `names` in their order, and then any others. A key that a row lacks is
    a gap.
    """
    is_row = isinstance(X, Mapping) and not sparse.issparse(X)  # One of SciPy's forms is a dict.
    rows = [X] if is_row else X
    if not isinstance(rows, list | tuple) or not rows or not isinstance(rows[0], Mapping):
        return X
    rows = [{str(key): cell for key, cell in row.items()} for row in rows]
    names = list(dict.fromkeys([*(names or ()), *(key for row in rows for key in row)]))
    cells = np.fromiter((row.get(name) for row in rows for name in names), object)
    return pd.DataFrame(cells.reshape(len(rows), len(names)), columns=names, dtype=object)


def cells_of(X: Any) -> Any:
    """Returns the table `X` as a matrix of floats if that loses nothing, or else of objects.

    A sparse matrix stays sparse.
    """
    if sparse.issparse(X):
        return check_array(X, "csr", dtype=np.float64, ensure_all_finite="allow-nan")
    cells = _matrix(X)
    if cells.ndim != 2 or not cells.size or cells.dtype.kind == "c":
        check_array(cells, dtype=None, ensure_all_finite=False)  # It raises the usual error.
    if cells.dtype.kind in "biuf" and not (np.abs(cells) >= EXACT).any():
        return cells.astype(np.float64, copy=False)
    if isinstance(X, pd.DataFrame) and cells.dtype != object:
        return X.to_numpy(object)
    return cells if cells.dtype == object else pd.DataFrame(cells).to_numpy(object)


def column_names(X: Any) -> list[Any]:
    """Returns the names of a frame's columns. Any other table has none."""
    if isinstance(X, pd.DataFrame):
        return X.columns.tolist()
    return _frame(X).columns if _is_frame(X) else []


def declared_categorical(X: Any) -> set[int]:
    """Returns the places of the columns whose type says that they are categories."""
    if isinstance(X, pd.DataFrame):
        return {j for j, dtype in enumerate(X.dtypes) if isinstance(dtype, pd.CategoricalDtype)}
    dtypes = _frame(X).schema.dtypes() if _is_frame(X) else []
    return {j for j, dtype in enumerate(dtypes) if dtype in (nw.Categorical, nw.Enum)}


def _matrix(X: Any) -> np.ndarray:
    if isinstance(X, pd.DataFrame):
        return X.to_numpy()
    if isinstance(X, list | tuple):  # NumPy would turn the numbers beside any text into text.
        return np.array(X, object)
    if isinstance(X, np.ma.MaskedArray):
        cells = pd.DataFrame(X.data).to_numpy(object, copy=True)
        cells[np.ma.getmaskarray(X)] = None
        return cells
    if not _is_frame(X):
        return np.asarray(X)
    frame = _frame(X)
    cells = np.empty(frame.shape, object)
    for j, column in enumerate(frame.iter_columns()):
        cells[:, j] = np.fromiter(column.to_list(), object)
    return cells


def _is_frame(X: Any) -> bool:
    if isinstance(X, np.ndarray | list | tuple):
        return False
    return _is_record_batch(X) or nw.dependencies.is_into_dataframe(X)


def _is_record_batch(X: Any) -> bool:
    arrow = nw.dependencies.get_pyarrow()
    return arrow is not None and isinstance(X, arrow.RecordBatch)


def _frame(X: Any) -> Any:
    table = nw.dependencies.get_pyarrow().table(X) if _is_record_batch(X) else X
    return nw.from_native(table, eager_only=True)
