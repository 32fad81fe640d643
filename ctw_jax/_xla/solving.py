"""Small linear algebra in plain operations, as a call to a library would slow a scan down."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._xla.kernel_hint import LARGEST_SUM

_SHORT = 16  # A sum of at most this many terms may be written out.


def dot(left: Array, right: Array) -> Array:
    """Returns the inner products along the last axis. The other axes broadcast."""
    products = left * right
    if products.size <= LARGEST_SUM or products.shape[-1] > _SHORT:
        return jnp.sum(products, axis=-1)
    return functools.reduce(operator.add, (products[..., k] for k in range(products.shape[-1])))


def inverse(matrix: Array, ridge: Array | float) -> Array:
    """Inverts `matrix + ridge I` by elimination. That sum must be positive definite."""
    order = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(system: Array, k: Array) -> tuple[Array, None]:
        # The column k of the identity takes the place of the column that is eliminated.
        is_pivot = order == k
        pivot_row = jnp.where(is_pivot, 1, system[k]) / system[k, k]
        others = jnp.where(is_pivot, 0, system) - system[:, k, None] * pivot_row
        return jnp.where(is_pivot[:, None], pivot_row, others), None

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.scan(eliminate, matrix + ridge * identity, order)[0]
