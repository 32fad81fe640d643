"""The stored form of a model's parts: a few large tables, and one vector with named slots.

A call from Python pays for each array that it passes, so the many small ones are packed. The names
and the order here are a stored format. If a field of a part is renamed, its slot keeps its name and
gets the new path. If a slot is added or changes its meaning, raise `VERSION`, and convert the older
states in `migration.py`.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax.models import rule
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule import Parts

VERSION = 2

# These are the fields of a state that hold a table, each with its path in the parts.
TABLES = {
    "splits": "splits.table",
    "nodes": "bettors.table",
    "quantiles": "quantiles.bettors.table",
    "labels": "labels.table",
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
    "covariance's units": "line.covariance.units",
    "covariance": "line.covariance.blocks",
    "inverse covariance": "line.covariance.inverses",
    "line's weights": "line.weights",
    "line's rates": "line.rate",
    "rates' sums": "line.sums",
    "rates' squares": "line.squares",
    "tails' slopes": "tails.slopes",
    "tails' sizes": "tails.sizes",
    "largest tails": "tails.largest",
    "classes' centres": "centres.centres",
    "classes' rows": "centres.rows",
    "distances seen": "centres.units.seen",
    "typical distances": "centres.units.size",
    "least distances": "centres.units.least",
    "centres' weight": "centres.weight",
    "centres' curvature": "centres.curvature",
    "labels' priors": "labels.priors",
    "labels' payoffs": "labels.payoffs",
    "favourite columns": "splits.favourites",
    "wealths": "bettors.wealth",
    "carried errors": "carry.error",
    "carried targets": "carry.target",
    "carried tails": "carry.tail",
    "carry's weights": "carry.weights",
    "carry's products": "carry.products",
    "carry's power": "carry.power",
    "quantiles' wealths": "quantiles.bettors.wealth",
    "recent means": "quantiles.means",
}


def names_slot(layout: Layout) -> slice:
    """The place in the vector of the hashes of the features' names. They are 0 if not known."""
    return slice(1, 1 + layout.features)


def tables(parts: Parts) -> dict[str, Array]:
    """Returns the tables that the parts have, by their names."""
    return _by_name(parts, TABLES)


def packed(parts: Parts, names: Array) -> Array:
    """Returns the vector."""
    pieces = [jnp.array(VERSION), names, *_by_name(parts, SLOTS).values()]
    return jnp.concatenate([piece.ravel().astype(names.dtype) for piece in pieces])


def unpacked(layout: Layout, vector: Array, tables: dict[str, Array]) -> Parts:
    """Undoes `packed` and `tables`."""
    likes, first = shapes(layout, vector.dtype), names_slot(layout).stop
    arrays = {TABLES[name]: table for name, table in tables.items()}
    for name, like in _by_name(likes, SLOTS).items():
        end = first + math.prod(like.shape)
        arrays[SLOTS[name]] = vector[first:end].reshape(like.shape).astype(like.dtype)
        first = end
    return jax.tree.map_with_path(lambda path, _: arrays[_dotted(path)], likes)


def with_tables(parts: Parts, tables: dict[str, Any]) -> Parts:
    """Returns the parts with other `tables`."""
    by_path = {TABLES[name]: table for name, table in tables.items()}
    return jax.tree.map_with_path(lambda path, leaf: by_path.get(_dotted(path), leaf), parts)


@functools.lru_cache(maxsize=64)
def shapes(layout: Layout, dtype: np.dtype) -> Parts:
    """Returns the shapes and types of the parts, and allocates nothing."""
    return jax.eval_shape(functools.partial(rule.start, layout, dtype=dtype), np.uint32(0))


def _by_name(parts: Parts, paths: dict[str, str]) -> dict[str, Any]:
    present = {name: path for name, path in paths.items() if _has(parts, path)}
    return {name: operator.attrgetter(path)(parts) for name, path in present.items()}


def _has(parts: Parts, path: str) -> bool:
    return getattr(parts, path.partition(".")[0]) is not None


def _dotted(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
