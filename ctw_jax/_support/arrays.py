"""Turns data frames and their columns into arrays, without importing pandas."""

from typing import Any

import numpy as np


def as_numbers(name: str, values: Any) -> np.ndarray:
    """Returns `values` as an array. Columns of mixed or nullable types become floats.

    NumPy alone would make an array of Python objects from those. A missing or masked value
    becomes NaN.
    """
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    array = np.asarray(values)
    if array.dtype != object:
        return array
    if hasattr(values, "columns") and hasattr(values, "items"):
        columns = [as_numbers(f"column {key!r} of {name}", own) for key, own in values.items()]
        for key, column in zip(values.columns, columns, strict=True):
            if column.dtype.kind not in "biuf":
                raise TypeError(f"column {key!r} of {name} must hold numbers, got {column.dtype}")
        return np.column_stack(columns)
    if hasattr(values, "isna"):
        array = np.where(np.asarray(values.isna()), np.nan, array)
    for cell in array.flat:
        if not (cell is None or isinstance(cell, int | float | np.number | np.bool_)):
            raise TypeError(
                f"{name} must hold numbers or booleans, but it has {cell!r}; encode categories as "
                "numbers first, as pandas.get_dummies and pandas.factorize do"
            )
    return array.astype(float)
