"""The stored form of a model's parts: a few large tables, one vector, and arrays by their paths.

A call from Python pays for each array that it passes, so most of the small ones are packed into the
vector. `TABLES` and `SLOTS` are a stored format, and never grow. If a field is renamed, its slot
keeps its name and gets the new path.

Any other array is stored by itself, under its path in the parts. A stored state that lacks one
starts it empty. So a new term, or a new array in an old one, needs no change here and no migration.
Raise `VERSION` only if an array changes its meaning.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax.models.layout import Layout
from ctw_jax.models.rule import row
from ctw_jax.models.rule.row import Parts

VERSION = 3
SAME_SLOTS = 2  # From this version on, the tables and the vector have had their present form.

# These are the fields of a state that hold a table, each with its path in the parts.
TABLES = {
    "splits": "terms.trees.splits.table",
    "nodes": "terms.trees.bettors.table",
    "quantiles": "terms.trees.quantiles.bettors.table",
    "labels": "terms.labels.table",
    "sample": "sample",
}
# The vector has the version, a hash of each feature's name, and then these slots in this order,
# each flattened. A slot is left out if the model has no such part.
SLOTS = {
    "rows": "clock.rows",
    "typical weight": "clock.typical",
    "stamp": "clock.stamp",
    "seed": "clock.seed",
    "first values seen": "columns.origin.seen",
    "origins": "columns.origin.reading",
    "lowest first values": "columns.origin.low",
    "highest first values": "columns.origin.high",
    "means": "columns.mean",
    "deviations seen": "columns.units.seen",
    "units": "columns.units.size",
    "least deviations": "columns.units.least",
    "last values": "columns.last",
    "first targets seen": "gauge.origin.seen",
    "target's origin": "gauge.origin.reading",
    "lowest first target": "gauge.origin.low",
    "highest first target": "gauge.origin.high",
    "errors seen": "gauge.fence.errors.seen",
    "typical error": "gauge.fence.errors.size",
    "least error": "gauge.fence.errors.least",
    "fence's distance": "gauge.fence.distance",
    "last target": "gauge.fence.last",
    "signed": "gauge.signed",
    "covariance's units": "terms.line.covariance.units",
    "covariance": "terms.line.covariance.blocks",
    "inverse covariance": "terms.line.covariance.inverses",
    "line's weights": "terms.line.weights",
    "line's rates": "terms.line.rate",
    "rates' sums": "terms.line.sums",
    "rates' squares": "terms.line.squares",
    "tails' slopes": "terms.tails.slopes",
    "tails' sizes": "terms.tails.sizes",
    "largest tails": "terms.tails.largest",
    "classes' centres": "terms.centres.centres",
    "classes' rows": "terms.centres.rows",
    "distances seen": "terms.centres.units.seen",
    "typical distances": "terms.centres.units.size",
    "least distances": "terms.centres.units.least",
    "centres' weight": "terms.centres.weight",
    "centres' curvature": "terms.centres.curvature",
    "labels' priors": "terms.labels.priors",
    "labels' payoffs": "terms.labels.payoffs",
    "favourite columns": "terms.trees.splits.favourites",
    "wealths": "terms.trees.bettors.wealth",
    "carried errors": "carry.error",
    "carried targets": "carry.target",
    "carried tails": "carry.tail",
    "carry's weights": "carry.weights",
    "carry's products": "carry.products",
    "carry's power": "unused",
    "quantiles' wealths": "terms.trees.quantiles.bettors.wealth",
    "recent means": "terms.trees.quantiles.means",
}
_UNUSED = {"unused": np.zeros((), np.float32)}  # A slot that no part needs any more holds a 0.


def names_slot(layout: Layout) -> slice:
    """The place in the vector of the hashes of the features' names. They are 0 if not known."""
    return slice(1, 1 + layout.features)


def by_path(parts: Parts) -> dict[str, Any]:
    """Returns all arrays of the parts, by their paths."""
    return {_dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(parts)}


def with_arrays(parts: Parts, arrays: dict[str, Any]) -> Parts:
    """Returns the parts with other `arrays` at these paths."""
    return jax.tree.map_with_path(lambda path, leaf: arrays.get(_dotted(path), leaf), parts)


def added(parts: Parts) -> dict[str, Any]:
    """Returns the arrays that are neither a table nor a slot, by their paths."""
    placed = {*TABLES.values(), *SLOTS.values()}
    own = {path: array for path, array in by_path(parts).items() if path not in placed}
    return {path: array for path, array in own.items() if not path.startswith("terms.inherited.")}


def fields(parts: Parts, names: Array) -> dict[str, Any]:
    """Returns the fields of a state that holds these parts and these hashes of names."""
    arrays = by_path(parts) | _UNUSED
    slots = [arrays[path] for path in SLOTS.values() if path in arrays]
    pieces = [jnp.array(VERSION), names, *slots]
    return {
        **{name: arrays.get(path) for name, path in TABLES.items()},
        "packed": jnp.concatenate([piece.ravel().astype(names.dtype) for piece in pieces]),
        "added": added(parts),
        "inherited": parts.terms.get("inherited"),
    }


def unpacked(layout: Layout, vector: Array) -> dict[str, Array]:
    """Returns the slots of the vector, by their paths."""
    likes, first = by_path(shapes(layout, vector.dtype)) | _UNUSED, names_slot(layout).stop
    arrays = {}
    for path in filter(likes.__contains__, SLOTS.values()):
        like = likes[path]
        end = first + math.prod(like.shape)
        arrays[path] = vector[first:end].reshape(like.shape).astype(like.dtype)
        first = end
    return arrays


@functools.lru_cache(maxsize=64)
def shapes(layout: Layout, dtype: np.dtype) -> Parts:
    """Returns the shapes and types of the parts, and allocates nothing."""
    return jax.eval_shape(functools.partial(row.start, layout, dtype=dtype), np.uint32(0))


def _dotted(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
