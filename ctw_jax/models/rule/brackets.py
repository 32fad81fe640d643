"""Keeps what a model needs of one value without the value itself, so that a state holds no row.

Noise would not do, as a state has the seed that would undo it. What is rounded away is gone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio

_DIGITS = 3  # A rounded number has so many binary digits,
_SLACK = 2.0**-_DIGITS  # so it is off by at most this share.


def rounded(numbers: Array) -> Array:
    """Drops all but the first binary digits."""
    return lax.reduce_precision(numbers, jnp.finfo(numbers.dtype).nexp, _DIGITS - 1)


def rounded_in(units: Array, distances: Array) -> Array:
    """Rounds distances as multiples of their `units`, so that the user's units do not matter."""
    coarse = units * rounded(ratio(distances, units))
    return jnp.where(jnp.isfinite(coarse) & (units > 0), coarse, distances)


class Bracket(NamedTuple):
    """A range around the last of some values. It still tells whether the next one is another.

    Its width is a quarter of its last move, so it closes in on a value that repeats.
    """

    low: Any
    high: Any

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def holds(self, values: Array) -> Array:
        return (self.low <= values) & (values <= self.high)

    def moved_to(self, values: Array, units: Array) -> "Bracket":
        step = rounded_in(units, values - self.middle)
        middle, slack = self.middle + step, _SLACK * jnp.abs(step)
        return Bracket(jnp.minimum(middle - slack, values), jnp.maximum(middle + slack, values))
