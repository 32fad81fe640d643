"""Names the arrays of versions 2 and 3, which had five tables, one vector, and some added arrays.

The numbers here are those of these versions, and must not follow the present rule's.
"""

import math
from typing import Any

import numpy as np

from ctw_jax.models.layout import Layout

Arrays = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]

_TABLES = {
    "splits": "terms.trees.splits.table",
    "nodes": "terms.trees.bettors.table",
    "quantiles": "terms.trees.quantiles.bettors.table",
    "labels": "terms.categories.table",
    "sample": "sample.table",
}
_COUNTERS = "counters.skipped", "counters.refused", "counters.outliers"
_BLOCK, _SLOPES, _CANDIDATES, _RECENT_MEANS = 16, 8, 8, 64


def named(layout: Layout, stored: Arrays) -> Arrays:
    """Returns the arrays by their present paths."""
    arrays = cut(layout, stored["packed"], _slots(layout))
    del arrays["version"], arrays["unused"]
    arrays |= dict(zip(_COUNTERS, stored["counters"], strict=True))
    for name, array in stored.items():
        folder, _, path = name.partition("/")
        if name in _TABLES:
            arrays[_TABLES[name]] = array
        elif folder == "added":
            arrays[path] = array
        elif folder == "inherited":
            arrays[f"terms.inherited.{path}"] = array
    return with_counts(layout, arrays)


def cut(layout: Layout, vector: np.ndarray, shapes: Shapes) -> Arrays:
    """Cuts a vector into arrays of these `shapes`, in their order."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    if len(vector) != ends[-1]:
        raise ValueError(
            f"the state is of another model than {layout.spell()} on {layout.features} features"
        )
    pieces = zip(shapes, np.split(vector, ends[:-1]), strict=True)
    return {path: piece.reshape(shapes[path]) for path, piece in pieces}


def with_counts(layout: Layout, arrays: Arrays) -> Arrays:
    """Adds two counts that a version before 3 lacked, and that version 3 then caught up on.

    Such a state kept no range of its targets. So the range waits until it covers half of the rows.
    """
    rows = arrays["clock.rows"]
    arrays["clock.count"] = np.maximum(arrays.get("clock.count", 0), rows)
    covered = arrays.pop("gauge.extent.rows", 0)
    if not covered:
        arrays.pop("gauge.extent.ends", None)
    if not layout.target.classes:
        arrays["gauge.extent.wait"] = np.maximum(np.ceil(rows - 2 * covered), float(not covered))
    return arrays


def blocks(numbers: int) -> tuple[int, int, int]:
    """The shape of the covariance of so many numbers."""
    count = -(-numbers // _BLOCK)
    width = -(-numbers // count)
    return count, width, width


def origin(path: str, shape: tuple[int, ...]) -> Shapes:
    """The slots of an `Origin`."""
    shapes = {"seen": shape, "reading": (2, *shape), "low": shape, "high": shape}
    return {f"{path}.{field}": own for field, own in shapes.items()}


def units(path: str, shape: tuple[int, ...]) -> Shapes:
    """The slots of some `Units`."""
    return _alike(path, "seen size least", shape)


def _alike(path: str, fields: str, shape: tuple[int, ...] = ()) -> Shapes:
    return {f"{path}.{field}": shape for field in fields.split()}


def _slots(layout: Layout) -> Shapes:
    """The shapes of what the vector held, in its order."""
    target, numbers, categories = layout.target, layout.numbers, len(layout.categorical)
    outputs, each = target.learned_outputs, (numbers,)

    slots: Shapes = {"version": (), "names": (layout.features,)}
    slots |= _alike("clock", "rows typical stamp seed")
    slots |= origin("columns.origin", each)
    slots |= {"columns.mean": each, **units("columns.units", each), "columns.last": each}
    if target.is_linear:
        slots |= origin("gauge.origin", ())
    if not target.classes:
        slots |= units("gauge.fence.errors", ())
        slots |= _alike("gauge.fence", "distance last")
    if target.is_linear:
        slots["gauge.signed"] = ()

    slots["terms.line.covariance.units"] = each
    slots |= _alike("terms.line.covariance", "blocks inverses", blocks(numbers))
    slots |= {"terms.line.weights": (outputs, numbers + 1), "terms.line.rate": (outputs,)}
    slots |= {"terms.line.sums": (outputs, numbers + 1), "terms.line.squares": (outputs,)}
    if target.is_linear:
        slots |= _alike("terms.tails", "slopes sizes largest", each)
    if target.classes:
        slots["terms.centres.centres"] = target.classes, numbers
        slots["terms.centres.rows"] = (target.classes,)
        slots |= units("terms.centres.units", each)
        slots |= _alike("terms.centres", "weight curvature")
    if categories:
        terms = outputs + (min(numbers, _SLOPES) if target.outputs == 1 else 0)
        slots |= _alike("terms.categories", "priors payoffs", (categories, terms))
    slots["terms.trees.splits.favourites"] = layout.trees, _CANDIDATES
    slots["terms.trees.bettors.wealth"] = (outputs,)

    slots |= _alike("autoregression", "error target tail", (target.outputs,))
    slots |= {"autoregression.weights": (3,), "autoregression.products": (3, 3), "unused": ()}
    if layout.quantiles:
        slots["terms.trees.quantiles.bettors.wealth"] = (len(layout.quantiles),)
        slots["terms.trees.quantiles.means"] = (_RECENT_MEANS,)
    return slots
