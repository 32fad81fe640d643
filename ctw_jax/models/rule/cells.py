"""Finds a row's categories in a table of a fixed size.

A cell holds its category's code, so no category is ever mistaken for another. A code has its place
among a few cells, and a new one takes the cell that has had the fewest rows of late. So a table
keeps the categories that matter most, however many there are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.hashing import mixed
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax.models.codes import LIMBS
from ctw_jax.models.rule.term import Lesson, Scene

_MOST_CELLS = 2**17
WAYS = 4  # A code may be in any of this many cells.
_KEY = LIMBS + 1
HEAD = _KEY + 2  # A cell has so many numbers before its contents.


class Cells(NamedTuple):
    """Some cells, along leading axes. A table holds each as one row of floats.

    Attributes:
      key: the category's code, and then 1 plus its column, so that an empty cell has 0.
      stamp: when the category was last seen.
      rows: how often it has been seen.
      contents: what a term has learned of it.
    """

    key: Array
    stamp: Array
    rows: Array
    contents: Array

    @classmethod
    def of(cls, table: Any) -> "Cells":
        return cls(table[..., :_KEY], table[..., _KEY], table[..., _KEY + 1], table[..., HEAD:])

    def kept(self, is_kept: Array) -> "Cells":
        """Empties the other cells of a row, but leaves them their keys."""
        stamp, rows = jnp.where(is_kept, self.stamp, 0), jnp.where(is_kept, self.rows, 0)
        return Cells(self.key, stamp, rows, jnp.where(is_kept[:, None], self.contents, 0))

    def visited(self, places: Array, contents: tuple[Array, ...], lesson: Lesson) -> Patch:
        """Returns the patch that gives a row's cells new `contents`, and counts the row."""
        now = lesson.scene.now
        stamps = jnp.full_like(self.stamp, now.stamp)
        rows = faded(self.rows, now.span_since(self.stamp)) + lesson.weight
        return Patch(places, (self.key, stamps[:, None], rows[:, None], *contents))


def count_rows(contents: int, numbers: int) -> int:
    """The rows of a table of at most so many `numbers`: a spare one, and a power of two."""
    fitting = 1 << (max(numbers // (HEAD + contents), WAYS).bit_length() - 1)
    return 1 + min(fitting, _MOST_CELLS)


def first_ways(keys: Any, rows: int) -> Any:
    """Returns the first of the places that each key may have in a table of so many `rows`."""
    return first_way(mixed(keys.T.astype(np.uint32)), rows).astype(np.int32)


def first_way(hashes: Any, rows: int) -> Any:
    """The same for the keys' hashes."""
    return 1 + (hashes & (rows - 1 - WAYS))


def find(table: Array, scene: Scene) -> tuple[Array, Cells]:
    """Returns the place and the cell of each of a row's categories.

    The cell of a new one is empty. So is that of a spare column, whose place is the spare row.
    """
    codes, now = scene.row.codes, scene.now
    keys = jnp.column_stack([codes, jnp.arange(1, len(codes) + 1, dtype=codes.dtype)])
    first = first_ways(keys, len(table))
    rows = read_rows_now(table, first[:, None] + jnp.arange(WAYS, dtype=np.int32))
    ways = Cells.of(rows)
    matches = jnp.all(ways.key == keys[:, None], axis=-1)
    recent_rows = faded(ways.rows, now.span_since(ways.stamp))
    way = lax.argmax(jnp.where(matches, 1, -recent_rows), 1, np.int32)
    row = jnp.take_along_axis(rows, way[:, None, None], 1, mode="clip")[:, 0]
    places = jnp.where(scene.has_category, first + way, 0)
    return places, Cells.of(row).kept(matches.any(axis=1))._replace(key=keys)
