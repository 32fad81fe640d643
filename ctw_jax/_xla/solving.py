"""Small linear algebra in plain operations, as a call to a library would slow a scan down."""

import functools
import operator
from typing import Any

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
    """Inverts `matrix + ridge I` by the sweep operator. That sum must be positive definite."""
    order = jnp.arange(len(matrix), dtype=jnp.int32)

    def pivot(system: Array, k: Array | int) -> tuple[Array, Array, Array]:
        row = jnp.where(order == k, -1, system[k])
        return row, row / system[k, k], (order != k).astype(system.dtype)

    # Each trip finds the pivot of the next, so that XLA can sweep the matrix in place.
    def sweep(carry: tuple[Array, Any], following: Array) -> tuple[tuple[Array, Any], None]:
        system, (row, scaled, others) = carry
        system = system * (others * others[:, None]) - row[:, None] * scaled
        return (system, pivot(system, following)), None

    system = matrix + ridge * jnp.eye(len(matrix), dtype=matrix.dtype)
    following = (order + 1) % len(matrix)
    (swept, _), _ = lax.scan(sweep, (system, pivot(system, 0)), following)
    return -swept
