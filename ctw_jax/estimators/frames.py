"""Takes the cells out of any container, so that nothing later depends on how they were stored."""

import dataclasses
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

EXACT = 2**53  # A float64 holds every whole number below this.
MOST_DENSE = 64  # A sparse table with no more columns than this is read as a dense one.


@dataclasses.dataclass(frozen=True)
class PartlySparse:
    """A wide, sparse table that also has columns of text or the like.

    Attributes:
      numbers: SciPy's rows, in which those columns are empty.
      places: the places of those columns.
      others: their cells.
    """

    numbers: Any
    places: np.ndarray
    others: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.numbers.shape

    def __len__(self) -> int:
        return len(self.others)

    def __getitem__(self, rows: Any) -> "PartlySparse":
        return PartlySparse(self.numbers[rows], self.places, self.others[rows])

    @staticmethod
    def of(cells: Any, places: np.ndarray) -> "PartlySparse":
        """Takes any cells. Of a matrix of objects, the columns at `places` stay as they are."""
        if isinstance(cells, PartlySparse):
            return cells
        if cells.dtype != object:
            return PartlySparse(cells, places[:0], np.zeros((cells.shape[0], 0)))
        numbers = np.where(pd.isna(cells), np.nan, cells)
        numbers[:, places] = 0
        return PartlySparse(numbers.astype(float), places, cells[:, places])

    def toarray(self) -> np.ndarray:
        cells = self.numbers.toarray().astype(object)
        cells[:, self.places] = self.others
        return cells


def cells_of(X: Any) -> Any:
    """Returns the table `X` as a matrix of floats if that loses nothing, or else of objects.

    A sparse matrix stays sparse, and so do the sparse columns of a frame of numbers or a wide one.
    """
    if isinstance(X, pd.DataFrame) and _has_sparse(X):
        places = np.flatnonzero([dtype.kind not in "biuf" for dtype in X.dtypes])
        if not places.size:
            X = _as_sparse(X)
        elif X.shape[1] > MOST_DENSE:
            return PartlySparse(cells_of(_as_sparse(X)), places, X.iloc[:, places].to_numpy(object))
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


def is_wide_and_sparse(cells: Any) -> bool:
    """Whether the cells are to be read at a cost that follows their values."""
    is_sparse = sparse.issparse(cells) or isinstance(cells, PartlySparse)
    return is_sparse and cells.shape[1] > MOST_DENSE


def column_names(X: Any) -> list[Any]:
    """Returns the names of a frame's columns. Any other table has none."""
    if isinstance(X, pd.DataFrame):
        return X.columns.tolist()
    return _frame(X).columns if _is_frame(X) else []


def declared_categorical(X: Any) -> set[int]:
    """Returns the places of the columns whose type says that they are categories."""
    if isinstance(X, pd.DataFrame):
        names = map(str, X.dtypes)
        return {j for j, name in enumerate(names) if name.startswith(("category", "dictionary<"))}
    dtypes = _frame(X).schema.dtypes() if _is_frame(X) else []
    return {j for j, dtype in enumerate(dtypes) if dtype in (nw.Categorical, nw.Enum)}


def _has_sparse(frame: pd.DataFrame) -> bool:
    return any(_stays_sparse(dtype, frame.shape[1]) for dtype in frame.dtypes)


def _stays_sparse(dtype: Any, width: int) -> bool:
    """In a wide table a gap counts as 0, and pandas may have NaN for the zeros of a matrix."""
    if not isinstance(dtype, pd.SparseDtype) or dtype.kind not in "biuf":
        return False
    return width > MOST_DENSE if pd.isna(dtype.fill_value) else dtype.fill_value == 0


def _as_sparse(frame: pd.DataFrame) -> Any:
    """A column that is not of numbers is left empty."""
    rows, values = [], []
    for _, column in frame.items():
        if _stays_sparse(column.dtype, frame.shape[1]):
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            own = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else []
            rows.append(np.arange(len(own)))
            values.append(own)
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), ends), frame.shape)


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
