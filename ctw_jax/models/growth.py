"""Moves a state to a layout with more features, more classes or larger tables.

New features and classes come after the old ones. A new feature has so far been missing, so it
changes no prediction. A new class starts as a rare one, and leaves the odds among the others alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ctw_jax._numerics.pytrees import by_dotted_path, with_leaves
from ctw_jax.models.layout import Layout
from ctw_jax.models.room import Room
from ctw_jax.models.rule import cells, histograms
from ctw_jax.models.rule.splits import CANDIDATES, Node, Offered
from ctw_jax.models.rule.terms import words
from ctw_jax.models.running import programs
from ctw_jax.models.state import ModelState

Arrays = dict[str, Any]

_COVARIANCE = "terms.line.covariance"
# These follow from the layout alone.
_OF_LAYOUT = (
    "signature",
    "room.",
    "gauge.count",
    "terms.trees.splits.lots",
    f"{_COVARIANCE}.members",
    f"{_COVARIANCE}.places",
)
_OF_CLASSES = "terms.centres.centres", "terms.centres.rows", "floor.mean.", "floor.usual"
_RAREST = 100  # A new class starts as if it had had one row in at most so many.
_MOST_WEALTH = 2  # Its trees start with at most this. With more, its first row would sway them.


def grown(state: ModelState, layout: Layout) -> ModelState:
    """Returns the state in a `layout` that is nowhere smaller. Its arrays are its own, in NumPy.

    Two classes have one output, the logit of the second. With more classes that stays the first
    output, so those two trade places.
    """
    old, parts = state.layout, jax.device_get(state.parts())
    dtype, arrays = parts.clock.rows.dtype, by_dotted_path(parts)
    start = fresh(layout, dtype)
    for path in (f"{_COVARIANCE}.blocks", f"{_COVARIANCE}.inverses"):
        arrays[path] = _reblocked(arrays[path], arrays[f"{_COVARIANCE}.members"], start)
    # What a spare number has been so far says nothing of the feature that takes its place.
    known = len(old.numeric) * old.target.views
    arrays["histograms.table"] = arrays["histograms.table"][: 1 + known * histograms.BINS]
    learned = {path: own for path, own in arrays.items() if not path.startswith(_OF_LAYOUT)}

    arrays = moved(learned, old.room, layout.room, start)
    arrays["terms.gaps.shares"][old.numbers : layout.numbers] = 1
    if layout.target.classes > old.target.classes:
        _add_classes(arrays, old.target.classes, layout.target.classes)
    _offer(arrays, _new_columns(old, layout))
    like = programs.shapes(layout.room, dtype)
    return ModelState(layout, with_leaves(like.replace(terms=parts.terms | like.terms), arrays))


def fresh(layout: Layout, dtype: np.dtype) -> Arrays:
    """Returns the arrays of a state that has learned nothing, in NumPy."""
    with jax.enable_x64(dtype == np.float64):
        packed = programs.init(layout.room, layout.signature, np.uint32(0), dtype)
    return packed.copies()


def moved(arrays: Arrays, old: Room, new: Room, start: Arrays) -> Arrays:
    """Writes the `arrays` of an `old` room into the fresh ones of a `new` room, and returns those.

    Most go to the leading corner of theirs. Some have pieces, between which there is now more room.
    """
    for path, array in arrays.items():
        if path not in start:  # The term that a state of the first version keeps has no fresh form.
            start[path] = np.array(array)
        _MOVERS.get(path, _to_corner)(start[path], np.asarray(array), old, new)
    return start


def _to_corner(target: np.ndarray, array: np.ndarray, *rooms: Room) -> None:
    target[tuple(map(slice, array.shape))] = array


def _spread(width: int, *gaps: tuple[int, int]) -> np.ndarray:
    """The new places of so many entries. Each gap is an old place, and the room added before it."""
    places = np.arange(width)
    return places + sum(added * (places >= place) for place, added in gaps)


def _after_outputs(first: int, old: Room, new: Room) -> tuple[int, int]:
    """The gap after one entry for each output, from the place `first` on."""
    return first + old.target.outputs, new.target.outputs - old.target.outputs


def _line(target: np.ndarray, weights: np.ndarray, old: Room, new: Room) -> None:
    """The value at the mean comes after all slopes."""
    places = _spread(weights.shape[1], (old.numbers, new.numbers - old.numbers))
    target[: len(weights), places] = weights


def _columns(target: np.ndarray, columns: np.ndarray, old: Room, new: Room) -> None:
    category, output = np.divmod(columns - old.numbers, old.target.outputs)
    category = np.where(category < old.categories, category, new.categories)
    target[:] = np.where(columns < old.numbers, columns, Offered.of(new).effect(category, output))


def _splits(target: np.ndarray, table: np.ndarray, old: Room, new: Room) -> None:
    target[:] = table
    _columns(target[:, :CANDIDATES], table[:, :CANDIDATES], old, new)


def _priors(target: np.ndarray, priors: np.ndarray, old: Room, new: Room) -> None:
    target[: len(priors), _spread(priors.shape[1], _after_outputs(0, old, new))] = priors


def _categories(target: np.ndarray, table: np.ndarray, old: Room, new: Room) -> None:
    firsts = cells.HEAD, cells.HEAD + old.target.outputs
    gaps = (_after_outputs(first, old, new) for first in firsts)
    _rehash(target, table, _spread(table.shape[1], *gaps))


def _pairs(target: np.ndarray, table: np.ndarray, old: Room, new: Room) -> None:
    outputs = old.target.outputs
    rank = (table.shape[1] - cells.HEAD) // outputs - 1
    added = (target.shape[1] - cells.HEAD) // new.target.outputs - 1 - rank
    gaps = [(cells.HEAD + outputs + k * rank, added) for k in range(1, outputs)]
    _rehash(target, table, _spread(table.shape[1], _after_outputs(cells.HEAD, old, new), *gaps))


def _rehash(target: np.ndarray, table: np.ndarray, columns: np.ndarray) -> None:
    """Each cell keeps its way, so no two can meet."""
    keys = cells.Cells.of(table).key
    filled = np.flatnonzero(keys[:, -1])
    places = cells.first_ways(keys[filled], len(target)) + (filled - 1) % cells.WAYS
    target[places[:, None], columns] = table[filled]


def _words(target: np.ndarray, table: np.ndarray, old: Room, new: Room) -> None:
    target[: len(table), _spread(table.shape[1], _after_outputs(words.HEAD, old, new))] = table


_MOVERS: dict[str, Callable[[np.ndarray, np.ndarray, Room, Room], None]] = {
    "terms.line.weights": _line,
    "terms.line.sums": _line,
    "terms.trees.splits.favourites": _columns,
    "terms.trees.splits.table": _splits,
    "terms.categories.table": _categories,
    "terms.categories.priors": _priors,
    "terms.categories.payoffs": _priors,
    "terms.pairs.table": _pairs,
    "terms.words.table": _words,
}


def _reblocked(blocks: np.ndarray, members: np.ndarray, start: Arrays) -> np.ndarray:
    """Deals the features to their new blocks. Two that were apart count as uncorrelated."""
    block, offset = np.nonzero(members >= 0)
    places = start[f"{_COVARIANCE}.places"][: len(block)]
    result = np.zeros_like(start[f"{_COVARIANCE}.blocks"])
    new_block, new_offset = np.divmod(places, result.shape[-1])
    for k, own in enumerate(result):
        here = np.flatnonzero(new_block == k)
        is_known = block[here, None] == block[here]
        known = blocks[block[here, None], offset[here, None], offset[here]]
        own[new_offset[here, None], new_offset[here]] = is_known * known
    return result


def _new_columns(old: Layout, new: Layout) -> list[int]:
    """The columns on which the trees could not split before."""
    offered, outputs = Offered.of(new.room), range(new.target.outputs)
    categories = list(range(len(old.categorical), len(new.categorical)))
    categories += [offered.categories] * (new.sparse and not old.sparse)
    effects = [offered.effect(category, output) for category in categories for output in outputs]
    return [*range(old.numbers, new.numbers), *effects]


def _offer(arrays: Arrays, columns: list[int]) -> None:
    """Makes new columns favourites, and each node due for a review, as an old one seldom is."""
    if not columns:
        return
    favourites = arrays["terms.trees.splits.favourites"][:, ::2]
    favourites[:] = np.resize(columns, favourites.shape)
    nodes = Node.of(arrays["terms.trees.splits.table"])
    nodes.waited[:] = nodes.mass


def _add_classes(arrays: Arrays, old: int, new: int) -> None:
    if old == 2:
        for path in arrays:
            if path.startswith(_OF_CLASSES):
                arrays[path][:2] = arrays[path][1::-1].copy()
    counts, expected = arrays["sorting.counts"], arrays["sorting.expected"]
    counts[1, 1:] += np.where(counts[:, 1:].any(axis=0), 0, counts[:, 0].sum())
    if old == 2:
        counts[:, 1], expected[1] = counts[::-1, 0], 1 - expected[0]
    wealth = arrays["terms.trees.bettors.wealth"]
    wealth[old if old > 2 else 1 : new] = min(wealth.max(), _MOST_WEALTH)
    levels = arrays["terms.line.weights"][:, -1]
    levels[old:new] = levels[:old].mean() - np.log(np.clip(arrays["clock.rows"], 1, _RAREST))
