"""Finds a row's labels in a table of a fixed size.

A cell holds its label's code, so no label is ever mistaken for another. A code has its place among
a few cells, and a new one takes the cell that has had the fewest rows of late. So a table keeps the
labels that matter most, however many there are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.hashing import hashed
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax.models.codes import LIMBS
from ctw_jax.models.rule.clock import Moment

_MOST_CELLS = 2**17
_WAYS = 4  # A code may be in any of this many cells.
_KEY = LIMBS + 1


class Cells(NamedTuple):
    """Some cells, along leading axes. A table holds each as one row of floats.

    Attributes:
      key: the label's code, and then 1 plus its column, so that an empty cell has 0.
      stamp: when the label was last seen.
      rows: how often it has been seen.
      contents: what a term has learned of it.
    """

    key: Array
    stamp: Array
    rows: Array
    contents: Array

    @classmethod
    def of(cls, table: Array) -> "Cells":
        return cls(
            table[..., :_KEY], table[..., _KEY], table[..., _KEY + 1], table[..., _KEY + 2 :]
        )

    def kept(self, is_kept: Array) -> "Cells":
        """Empties the other cells of a row, but leaves them their keys."""
        stamp, rows = jnp.where(is_kept, self.stamp, 0), jnp.where(is_kept, self.rows, 0)
        return Cells(self.key, stamp, rows, jnp.where(is_kept[:, None], self.contents, 0))

    def visited(self, places: Array, contents: tuple[Array, ...], now: Moment) -> Patch:
        """Returns the patch that gives a row's cells new `contents`, and counts the row."""
        stamps = jnp.full_like(self.stamp, now.stamp)
        rows = faded(self.rows, now.span_since(self.stamp)) + now.weight
        return Patch(places, (self.key, stamps[:, None], rows[:, None], *contents))


def table_shape(contents: int, numbers: int) -> tuple[int, int]:
    """The shape of a table of at most so many `numbers`. It has a spare row, and a power of two."""
    width = _KEY + 2 + contents
    fitting = 1 << (max(numbers // width, _WAYS).bit_length() - 1)
    return 1 + min(fitting, _MOST_CELLS), width


def find(table: Array, codes: Array, now: Moment) -> tuple[Array, Cells]:
    """Returns the place and the cell of each of a row's labels. That of a new one is empty."""
    keys = jnp.column_stack([codes, jnp.arange(1, len(codes) + 1, dtype=codes.dtype)])
    first = 1 + (hashed(*keys.T) & np.uint32(len(table) - 1 - _WAYS)).astype(np.int32)
    rows = read_rows_now(table, first[:, None] + jnp.arange(_WAYS, dtype=np.int32))
    ways = Cells.of(rows)
    matches = jnp.all(ways.key == keys[:, None], axis=-1)
    recent_rows = faded(ways.rows, now.span_since(ways.stamp))
    way = lax.argmax(jnp.where(matches, 1, -recent_rows), 1, np.int32)
    row = jnp.take_along_axis(rows, way[:, None, None], 1, mode="clip")[:, 0]
    return first + way, Cells.of(row).kept(matches.any(axis=1))._replace(key=keys)
