"""A random sample of the rows that a model has learned from, on which `explain` probes it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.hashing import dice, hashed
from ctw_jax._xla.rows import Patch
from ctw_jax.models.codes import LIMBS
from ctw_jax.models.rule.clock import Moment

_NUMBERS = 2**16  # The sample has about this many numbers,
_ROWS = 64, 8192  # and from so many rows to so many.


def start(numbers: int, labels: int, dtype: np.dtype) -> Array:
    """Returns an empty table. A row has a 1 once it is filled, its numbers, and its codes."""
    width = 1 + numbers + LIMBS * labels
    return jnp.zeros((int(np.clip(_NUMBERS // width, *_ROWS)), width), dtype)


def offer(table: Array, values: Array, codes: Array, now: Moment) -> list[Patch]:
    """Fills the table in order. Then a row may replace any other, with the chance it is due."""
    size = jnp.minimum(len(table) - 1, now.memory)
    chance, draw = dice(hashed(now.key), (2,), values.dtype)
    replaced = jnp.where(chance * now.rows < size * now.weight, 1 + draw * size, 0)
    place = jnp.minimum(jnp.where(now.stamp <= size, now.stamp, replaced), size)
    row = jnp.concatenate([jnp.ones(1, values.dtype), values, codes.ravel()])
    return [Patch(place[None].astype(np.int32), (row[None],))]


def rows(table: np.ndarray, numbers: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the values `[rows, numbers]` and the codes `[rows, labels, LIMBS]` that were kept."""
    filled = table[table[:, 0] > 0]
    labels = (table.shape[1] - 1 - numbers) // LIMBS
    return filled[:, 1 : 1 + numbers], filled[:, 1 + numbers :].reshape(len(filled), labels, LIMBS)
