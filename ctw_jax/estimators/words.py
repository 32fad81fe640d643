"""Splits text into words, in any script, and gives each its index.

Pickled estimators find their words by these indices, so neither step may change.
"""

import functools
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ctw_jax._support.checks import BadInputWarning
from ctw_jax.estimators import categories

INDICES = 2**31 - 1
_HASH_KEY = "ctw_jax words  1"
# Thai, Lao, Myanmar, Khmer, Japanese and Chinese are written without spaces.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_FEWEST_WORDS = 3  # Free text has at least this many words in a cell, on average,
_DISTINCT = 0.1  # and this share of its cells differ.
_FEWEST_CELLS, _SAMPLE = 20, 1000  # That is told from so many cells to so many.
_LONGEST_CATEGORY = 8  # A category with more spaces than this looks like free text.
_LISTS = list | tuple | set | frozenset | np.ndarray


def of_cell(cell: Any) -> list[str]:
    """Returns the distinct words of a text, or the tags in a list. A gap has none."""
    if isinstance(cell, _LISTS):
        tags = categories.texts("tags", np.fromiter(cell, object)) if len(cell) else ()
        return sorted(set(tags) - {""})
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return []
    words = []
    for unspaced, word in _pattern().findall(unicodedata.normalize("NFKC", str(cell)).casefold()):
        # Where no space says where a word ends, each character and each two in a row stand for one.
        pairs = [unspaced[k : k + 2] for k in range(len(unspaced) - 1)]
        words += [word] if word else [*unspaced, *pairs]
    return list(dict.fromkeys(words))


def is_wordy(cells: np.ndarray) -> bool:
    """Whether a column has free text, or lists of tags."""
    present = cells[pd.notna(cells)]
    sample = present[:: max(len(present) // _SAMPLE, 1)]
    lists = [cell for cell in sample if isinstance(cell, _LISTS)]
    if lists:
        return not any(isinstance(tag, float | np.floating) for own in lists for tag in own)
    texts = {cell for cell in sample if isinstance(cell, str)}
    if len(texts) <= _DISTINCT * len(sample):
        return False
    counts = [sum(word[0].isalpha() for word in of_cell(text)) for text in texts]
    return bool(np.mean(counts) >= _FEWEST_WORDS)


def are_too_few(cells: np.ndarray) -> bool:
    """Whether a column may be free text although these cells do not show it."""
    return bool(np.count_nonzero(pd.notna(cells)) < _FEWEST_CELLS)


def warn_if_long(name: str, texts: Iterable[str]) -> None:
    """Warns if a column that is read only as categories turns out to have free text."""
    if any(text.count(" ") > _LONGEST_CATEGORY for text in texts):
        warnings.warn(
            f"column {name!r} has long texts, but its first values were short, so each is read as "
            "one category. To read their words, start anew with the column in text_features. To "
            "keep categories, start with text_features=[].",
            BadInputWarning,
            stacklevel=2,
        )


def read(columns: Mapping[int, np.ndarray]) -> tuple[Any, dict[int, tuple[int, str]]]:
    """Returns a 1 for each word of each row, and the column and the text of each index.

    Args:
      columns: the cells of each column that has words, by its place.
    """
    numbers: dict[tuple[int, str], int] = {}
    found, ends = [], [0]
    for cells in zip(*columns.values(), strict=True):
        for place, cell in zip(columns, cells, strict=True):
            found += [numbers.setdefault((place, word), len(numbers)) for word in of_cell(cell)]
        ends.append(len(found))
    keys = np.array([f"{place} {word}" for place, word in numbers], object)
    hashes = pd.util.hash_array(keys, hash_key=_HASH_KEY, categorize=False)
    indices = (hashes % np.uint64(INDICES)).astype(np.int64)
    rows = sparse.csr_array((np.ones(len(found)), indices[found], ends), (len(ends) - 1, INDICES))
    return rows, dict(zip(indices.tolist(), numbers, strict=True))


@functools.cache
def _pattern() -> re.Pattern[str]:
    """Finds a run without spaces, or else a word or a sign. Vowel marks are part of a word."""
    marks = "".join(c for c in map(chr, range(2**16)) if unicodedata.category(c).startswith("M"))
    return re.compile(rf"([{_UNSPACED}]+)|((?:[^\W{_UNSPACED}]|[{marks}])+|\S)")
