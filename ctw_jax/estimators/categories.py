"""Gives each category its code. Pickled estimators depend on these, so none may change."""

import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax._support.checks import BadInputWarning
from ctw_jax.estimators.frames import EXACT

_HASH_KEY = "ctw_jax labels 1"
_TYPED_DIGITS = 15  # A float64 with more digits than these was computed, and not typed.


def texts(name: str, cells: np.ndarray) -> np.ndarray:
    """Spells each category as text, which is empty for a gap.

    A reader of files makes "007" the number 7 if its column has only digits, and 7.0 if it also has
    a gap. So all three are spelled "7". Unicode's forms of one letter or space are made alike too.
    """
    with np.errstate(invalid="ignore"):
        spelled: Any = np.frompyfunc(str, 1, 1)(np.where(pd.isna(cells), "", cells.astype(object)))
    spelled = np.frompyfunc(unicodedata.normalize, 2, 1)("NFKC", spelled)
    plain = np.strings.strip(spelled.astype(np.dtypes.StringDType()))
    if (np.strings.find(plain, "e+") > 0).any():
        _warn_if_rounded(name, cells)
    whole = np.where(
        np.strings.endswith(plain, ".0"), np.strings.replace(plain, ".0", "", 1), plain
    )
    is_whole = np.strings.isdigit(np.strings.lstrip(whole, "-"))
    bare = np.strings.zfill(np.strings.lstrip(whole, "0"), 1)
    return np.where(is_whole, bare, plain).astype(object)


def of_any_type(cells: np.ndarray, spelled: np.ndarray) -> np.ndarray:
    """Respells the booleans and the floats, so that a cast keeps their categories."""
    if pd.api.types.infer_dtype(cells) not in ("string", "integer"):
        spelled = np.frompyfunc(_in_few_digits, 2, 1)(cells, spelled)
    return np.where(spelled == "True", "1", np.where(spelled == "False", "0", spelled))


def codes(spelled: np.ndarray) -> np.ndarray:
    """Hashes each category to 52 bits, which a float64 holds. A gap gets NaN."""
    hashes = pd.util.hash_array(spelled, hash_key=_HASH_KEY, categorize=False)
    return np.where(spelled == "", np.nan, hashes >> np.uint64(12))


def _in_few_digits(cell: Any, text: str) -> str:
    """Spells a fraction as float32 does, unless it was typed with digits that this would lose."""
    if not text or not isinstance(cell, float) or cell.is_integer():
        return text
    narrow = np.float32(cell)
    was_typed = float(f"{cell:.{_TYPED_DIGITS}g}") == cell
    return text if was_typed and float(narrow) != cell else str(float(str(narrow)))


def _warn_if_rounded(name: str, cells: np.ndarray) -> None:
    if any(isinstance(cell, float) and abs(cell) >= EXACT for cell in cells):
        warnings.warn(
            f"column {name!r} has IDs in floats, which have lost their last digits; read it as "
            "text, or with the type Int64",
            BadInputWarning,
            stacklevel=2,
        )
