"""Running sums that stay accurate for ever."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._pytree import Frozen

_INT32_MAX = np.iinfo(np.int32).max


class Tally(Frozen):
    """A running sum.

    A float32 sum stops moving after 2**24 like terms, so it carries what rounding dropped in
    `residue`, and is then good for 2**48. A float64 sum needs no residue and has none.
    """

    value: Array
    residue: Array | None

    @classmethod
    def of(cls, value: Array) -> Self:
        """A sum that starts at `value`."""
        return cls(value, None if value.dtype == jnp.float64 else jnp.zeros_like(value))

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        """A sum that starts at zero."""
        return cls.of(jnp.zeros(shape, dtype))

    def add(self, term: ArrayLike) -> Self:
        """The sum with one more term."""
        term = jnp.broadcast_to(jnp.asarray(term, self.value.dtype), self.value.shape)
        if self.residue is None:
            return self.replace(value=self.value + term)
        term = term + self.residue
        value = self.value + term
        taken = value - self.value  # Knuth's two-sum
        return self.replace(value=value, residue=(self.value - (value - taken)) + (term - taken))

    def as_count(self) -> Array:
        """A sum of ones as an exact integer. From float32 it is int32, and stops near 2**31."""
        if self.residue is None:
            return self.value.astype(jnp.int64)
        value = jnp.minimum(self.value, 2.0**31 - 256)
        return value.astype(jnp.int32) + jnp.clip(self.residue, -128, 128).astype(jnp.int32)


def counted(count: Array, events: Array) -> Array:
    """An int32 `count` plus `events`, stopping at the largest int32 where it would wrap."""
    return count + jnp.minimum(events.astype(jnp.int32), _INT32_MAX - count)
