"""A random sample of the rows that a model has learned from, on which `explain` probes it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.hashing import dice, hashed
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.rows import Patch
from ctw_jax.models.codes import LIMBS
from ctw_jax.models.room import Room, Row
from ctw_jax.models.rule.clock import Moment

GAP = 2.0**127  # This stands for a missing number. No other is as large.
_NUMBERS = 2**17  # The sample has about this many numbers,
_ROWS = 64, 8192  # and from so many rows to so many.


class Sample(Frozen):
    """A row of its `table` has a 1 once it is filled, its numbers, and its codes."""

    table: Array

    @staticmethod
    def start(room: Room, dtype: np.dtype) -> "Sample":
        width = 1 + room.numbers + LIMBS * room.categories
        return Sample(jnp.zeros((int(np.clip(_NUMBERS // width, *_ROWS)), width), dtype))

    def offer(self, row: Row, values: Array, now: Moment) -> list[Patch]:
        """Fills the table in order. Then a row may replace any other, with the chance it is due."""
        size = jnp.minimum(len(self.table) - 1, now.memory)
        chance, draw = dice(hashed(now.key), (2,), values.dtype)
        replaced = jnp.where(chance * now.rows < size * now.weight, 1 + draw * size, 0)
        place = jnp.minimum(jnp.where(now.stamp <= size, now.stamp, replaced), size)
        values = jnp.where(jnp.isfinite(row.numbers[0]), values, GAP)
        entry = jnp.concatenate([jnp.ones(1, values.dtype), values, row.codes.ravel()])
        return [Patch(place[None].astype(np.int32), (entry[None],))]

    def rows(self, room: Room) -> tuple[np.ndarray, np.ndarray]:
        """Returns the values `[rows, numbers]` and the codes `[rows, categories, LIMBS]`."""
        table = np.asarray(self.table)
        _, values, codes = np.split(table[table[:, 0] > 0], [1, 1 + room.numbers], axis=1)
        return values, codes.reshape(len(codes), room.categories, LIMBS)
