"""Moves arrays that had no spare room into those of a fresh state.

Most go to the leading corner of theirs. Some first need spare room between their pieces.
"""

import jax
import numpy as np

from ctw_jax.models.layout import Layout
from ctw_jax.models.rule import cells
from ctw_jax.models.rule.splits import CANDIDATES, Offered
from ctw_jax.upgrades.models.slots import Arrays

_WORDS_HEAD = 3  # A word's row has so many numbers before its curvatures.
_first_ways = jax.jit(cells.first_ways, static_argnums=1)


def padded(layout: Layout, arrays: Arrays, fresh: Arrays) -> Arrays:
    """Returns the `fresh` arrays with the stored `arrays` in them."""
    inherited = {path: own for path, own in arrays.items() if path.startswith("terms.inherited.")}
    found = fresh | inherited
    for path in sorted(arrays.keys() - inherited.keys()):
        if path not in fresh:
            raise ValueError(f"the state has {path}, so it is not of {layout.spell()}")
        array = np.asarray(arrays[path])
        if path in _SPREADERS:
            array = _SPREADERS[path](layout, array, fresh[path].shape)
        if any(np.greater(array.shape, fresh[path].shape)) or _has_other_nodes(path, array, fresh):
            raise ValueError(f"the stored {path} does not fit {layout.spell()}")
        found[path] = fresh[path].copy()
        found[path][tuple(map(slice, array.shape))] = array.astype(found[path].dtype)
    return found


def _has_other_nodes(path: str, array: np.ndarray, fresh: Arrays) -> bool:
    return path == "terms.trees.splits.table" and array.shape != fresh[path].shape


def _with_gap(array: np.ndarray, place: int, width: int) -> np.ndarray:
    """Puts so many zeros before a `place` of the last axis."""
    return np.insert(array, [place] * width, 0, axis=-1)


def _line(layout: Layout, weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The value at the mean comes after all slopes."""
    return _with_gap(weights, layout.numbers, layout.room.numbers - layout.numbers)


def _columns(layout: Layout, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    offered = Offered.of(layout.room)
    category, output = np.divmod(columns - layout.numbers, layout.target.outputs)
    category = np.where(category < len(layout.categorical), category, offered.categories)
    return np.where(columns < layout.numbers, columns, offered.effect(category, output))


def _splits(layout: Layout, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.hstack([_columns(layout, table[:, :CANDIDATES], shape), table[:, CANDIDATES:]])


def _spare_outputs(layout: Layout) -> int:
    return layout.room.target.outputs - layout.target.outputs


def _categories(layout: Layout, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    table = _with_gap(table, cells.HEAD + layout.target.outputs, _spare_outputs(layout))
    return _rehashed(table, shape[0])


def _pairs(layout: Layout, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    outputs = layout.target.outputs
    head, factors = np.split(table, [cells.HEAD + outputs], axis=1)
    rank = (shape[1] - cells.HEAD) // layout.room.target.outputs - 1
    factors = factors.reshape(len(table), outputs, -1)
    factors = _with_gap(factors, factors.shape[-1], rank - factors.shape[-1])
    head = _with_gap(head, head.shape[1], _spare_outputs(layout))
    return _rehashed(np.hstack([head, factors.reshape(len(table), -1)]), shape[0])


def _rehashed(table: np.ndarray, rows: int) -> np.ndarray:
    """Moves the cells to a table of more `rows`. Each keeps its way, so no two can meet."""
    if rows <= len(table):
        return table
    keys = cells.Cells.of(table).key
    old = np.flatnonzero(keys[:, -1])
    new = np.asarray(_first_ways(keys[old].astype(np.uint32), rows)) + (old - 1) % cells.WAYS
    larger = np.zeros((rows, table.shape[1]), table.dtype)
    larger[new] = table[old]
    return larger


def _words(layout: Layout, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return _with_gap(table, _WORDS_HEAD + layout.target.outputs, _spare_outputs(layout))


def _sample(layout: Layout, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """If the sample has more rows than now fit, it is thinned evenly."""
    rows = table[table[:, 0] > 0]
    kept = np.linspace(0, len(rows), min(len(rows), shape[0] - 1), endpoint=False).astype(int)
    table = np.pad(rows[kept], [(1, 0), (0, 0)])
    return _with_gap(table, 1 + layout.numbers, layout.room.numbers - layout.numbers)


_SPREADERS = {
    "terms.line.weights": _line,
    "terms.line.sums": _line,
    "terms.trees.splits.favourites": _columns,
    "terms.trees.splits.table": _splits,
    "terms.categories.table": _categories,
    "terms.pairs.table": _pairs,
    "terms.words.table": _words,
    "sample.table": _sample,
}
