"""Running sums and counts that stay accurate however long the run is."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import Frozen

_INT32_MAX = np.iinfo(np.int32).max
_LAST_SPACING = 128  # Just below 2**31, float32 numbers are this far apart.


class CompensatedSum(Frozen):
    """A running sum that remembers what rounding has dropped from it.

    A plain float32 sum stops moving after 2**24 terms of like size. With the `residue`, it is good
    for 2**48. A float64 sum needs no residue, and has None in its place.
    """

    value: Array
    residue: Array | None

    @classmethod
    def of(cls, value: Array) -> Self:
        """Makes a sum that starts at `value`."""
        return cls(value, None if value.dtype == jnp.float64 else jnp.zeros_like(value))

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        """Makes a sum that starts at zero."""
        return cls.of(jnp.zeros(shape, dtype))

    def add(self, term: ArrayLike, memory: ArrayLike | None = None, start: ArrayLike = 0) -> Self:
        """Returns the sum with one more term. With a `memory`, the sum fades toward its `start`."""
        term = jnp.broadcast_to(jnp.asarray(term, self.value.dtype), self.value.shape)
        if memory is not None:
            term = term - forgotten(self.value - jnp.asarray(start, term.dtype), memory)
        if self.residue is None:
            return self.replace(value=self.value + term)
        term = term + self.residue
        value = self.value + term
        taken = value - self.value  # Knuth's two-sum recovers the rounding error exactly.
        return self.replace(value=value, residue=(self.value - (value - taken)) + (term - taken))

    def as_count(self) -> Array:
        """Reads a sum of ones as an exact integer. From float32, it stops near 2**31."""
        if self.residue is None:
            return self.value.astype(jnp.int64)
        value = jnp.minimum(self.value, 2.0**31 - 2 * _LAST_SPACING)
        residue = jnp.clip(self.residue, -_LAST_SPACING, _LAST_SPACING)
        return value.astype(jnp.int32) + residue.astype(jnp.int32)


def forgotten(total: Array, memory: ArrayLike) -> Array:
    """What a sum loses in a round, if it is to remember about `memory` rounds."""
    return total * (1 / jnp.asarray(memory, total.dtype))


def faded(total: Array, memory: ArrayLike) -> Array:
    """What is left of such a sum a round later."""
    return total - forgotten(total, memory)


def counted(count: Array, events: Array) -> Array:
    """Adds `events` to an int32 `count`, and stops at the largest int32 in place of wrapping."""
    return count + jnp.minimum(events.astype(jnp.int32), _INT32_MAX - count)
