"""Which rows of a table `fit` holds out, so that it can tell how well it does on new ones."""

import itertools

import numpy as np
import pandas as pd

from ctw_jax.estimators.features import Examples

FEWEST_ROWS = 12  # A table with fewer can spare none.
_SHARE = 0.1  # A fold has this share of the rows,
_ROWS = 150, 3000  # but from so many rows to so many,
_MOST_FOLDS = 4  # and at most one over this of them.
_ENOUGH = 600  # There are as many folds as hold so many rows together.
# A table of under so many different rows, which come so many times each on average, is a catalogue.
# New rows will be the same ones.
_CATALOGUE, _OFTEN = 100, 10


def folds(table: Examples, random: np.random.RandomState) -> list[np.ndarray]:
    """Returns the places of the rows in each fold. All copies of a row are in the same one."""
    size = min(np.clip(_SHARE * len(table), *_ROWS), len(table) / _MOST_FOLDS)
    count = min(int(np.ceil(_ENOUGH / size)), _MOST_FOLDS)
    groups = _groups(table)
    groups = random.permutation(groups.max() + 1)[groups]
    sizes = np.bincount(groups)
    numbers = ((np.cumsum(sizes) - sizes) // size)[groups]
    found = [np.flatnonzero(numbers == number) for number in range(count)]
    return [rows for rows in found if 0 < len(rows) < len(table)]


def _groups(table: Examples) -> np.ndarray:
    """Gives each row a number that it shares with its copies.

    Rows of common values may be alike by chance, so copies must have a value that no other row has.
    """
    hashes, rarest = np.zeros(len(table), np.uint64), np.full(len(table), len(table))
    for column in itertools.chain(table.features.columns(), [table.y]):
        codes, _ = pd.factorize(column, use_na_sentinel=False)
        hashes = pd.util.hash_array(hashes + codes.astype(np.uint64))
        rarest = np.minimum(rarest, np.bincount(codes)[codes])
    alike, distinct = pd.factorize(hashes)
    is_catalogue = len(distinct) < min(_CATALOGUE, len(table) / _OFTEN)
    is_copy = (np.bincount(alike)[alike] == rarest) & (not is_catalogue)
    return pd.factorize(np.where(is_copy, alike, -1 - np.arange(len(table))))[0]
