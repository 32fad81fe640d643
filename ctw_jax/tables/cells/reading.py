"""Reads columns of cells, as people write them, as numbers and categories."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ctw_jax.tables.cells import numerals
from ctw_jax.tables.cells.errors import UnreadableError
from ctw_jax.tables.cells.names import folded

_MISSING = re.compile(
    r"|#?n[./]?a\.?|[+-]?nan|nat|null|none|nil|missing|<na>|\\n|[-\u2013\u2014?.]+|[+-]?inf(inity)?"
    r"|#(value!|div/0!|ref!|num!|null!|name\?)|\? ?[\d.,]+|[\d.,]+ ?\?"
)
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_LARGEST = 1e150  # The square of a number must still be finite.
_SAMPLE = 100  # This many distinct values are looked at to tell what a column holds.


class CellReader:
    """The part of a table's `Spelling` that reads numbers, categories and missing values."""

    decimal: str | None
    na: tuple[str, ...]

    def settle(self, columns: Iterable[pd.Series], separator: str | None) -> None:
        """Learns the decimal mark from these cells, or raises if it is in doubt."""
        if self.decimal is None:
            dotted = {cell for own in columns for cell in texts(own) if "." in cell or "," in cell}
            self.decimal = numerals.decimal_mark(sorted(dotted), separator)

    def is_missing(self, cell: Any) -> bool:
        """Whether a cell is empty, or is one of the ways to write a missing value."""
        if not isinstance(cell, str):
            if bool(pd.isna(cell)) or cell in (np.inf, -np.inf) or str(cell) in self.na:
                return True
            return isinstance(cell, float | int | np.number) and cell in self._missing_numbers()
        if cell.strip() in self.na or _MISSING.fullmatch(cell.strip().casefold()):
            return True
        return bool(self.na) and self._number(cell) in self._missing_numbers()

    def is_number(self, cell: Any, shorthand: bool = False) -> bool:
        """Whether a cell is a number under either decimal mark. 2K and <1 are `shorthand`."""
        if not isinstance(cell, str):
            return hasattr(cell, "__float__")
        read = numerals.number if shorthand else numerals.plain_number
        return cell.casefold() in _TRUTHS or any(read(cell, mark) is not None for mark in ".,")

    def sample(self, column: pd.Series) -> list[Any]:
        """Returns the first distinct cells of a column that are not missing."""
        found = []
        for cell in column.drop_duplicates():
            if not self.is_missing(cell):
                found.append(cell)
            if len(found) == _SAMPLE:
                break
        return found

    def numbers(self, column: pd.Series) -> np.ndarray:
        """Reads a column as floats, with NaN where a cell is missing."""
        if (self.decimal != "," and column.dtype.kind == "O") or column.dtype.kind in "biuf":
            with contextlib.suppress(ValueError, TypeError):  # Most columns need no tidying.
                values = column.to_numpy().astype(float)
                if (np.abs(values) < _LARGEST).all():
                    return np.where(np.isin(values, self._missing_numbers()), np.nan, values)
        values = self.parsed(column, self._as_number, np.nan, "a number").astype(float)
        self._note_shorthand(column)
        return values

    def labels(self, column: pd.Series) -> np.ndarray:
        """Reads a column as categories that ignore case and spacing, with None for a gap."""
        return self.parsed(column, folded, None, "text")

    def parsed(
        self, column: pd.Series, parse: Callable[[Any], Any], missing: Any, what: str
    ) -> np.ndarray:
        """Parses each distinct cell once. A failure names the cell, its row and its column."""
        codes, cells = pd.factorize(column)
        values = np.full(len(cells) + 1, missing, object)
        for code, cell in enumerate(cells.tolist()):
            try:
                values[code] = missing if self.is_missing(cell) else parse(cell)
            except (ValueError, TypeError, OverflowError):
                raise UnreadableError(
                    f"{place(column, codes == code)}: {cell!r} in column {column.name!r} is not "
                    f"{what}",
                    ". Mend it, or if it means a missing value, name it with --na; --text reads a "
                    "column as categories",
                ) from None
        return values[codes]

    def _number(self, text: str) -> float | None:
        return numerals.number(text, self.decimal or ".")

    def _missing_numbers(self) -> list[float]:
        values = (numerals.plain_number(str(text), ".") for text in self.na)
        return [value for value in values if value is not None]

    def _as_number(self, cell: Any) -> float:
        value = _TRUTHS.get(cell.casefold(), self._number(cell)) if isinstance(cell, str) else cell
        if not abs(number := float(value)) < _LARGEST:  # type: ignore[arg-type]
            raise OverflowError
        return number

    def _note_shorthand(self, column: pd.Series) -> None:
        """Says how ?5, 2K and <1 were read. The words hold no cell, so that they are given once."""
        if any("?" in text and text.strip("? .") for text in texts(column) if text[:1] != "#"):
            rule = "a number with a question mark is read as missing"
            warnings.warn(f"in column {column.name!r}, {rule}", stacklevel=3)
        odd = [text for text in texts(column) if text[:1] in "<>" or text[-1:].isalpha()]
        odd = [text for text in odd if not self.is_missing(text) and self._number(text) is not None]
        if any(text[0] in "<>" for text in odd):
            rule = "bounds; one such as <1 is read as half its limit, and any other as the limit"
            warnings.warn(f"column {column.name!r} has {rule}", stacklevel=3)
        if any(text[-1].isalpha() for text in odd):
            rule = "K, M, B and T are read as thousands, millions, billions and trillions"
            warnings.warn(f"in column {column.name!r}, {rule}", stacklevel=3)


def place(column: pd.Series, where: np.ndarray) -> str:
    """Names the first row of `column` in which `where` is true, such as "line 12"."""
    return f"{column.index.name or 'row'} {column.index[np.argmax(where)]}"


def texts(column: pd.Series) -> list[str]:
    """Returns the distinct cells of a column that are strings."""
    cells = () if column.dtype.kind != "O" else column.unique()
    return [cell for cell in cells if isinstance(cell, str)]
