"""Solves small linear systems with plain operations, as a call to LAPACK would slow a scan down."""

import jax.numpy as jnp
from jax import Array, lax


def solve(matrix: Array, vector: Array, ridge: Array | float) -> Array:
    """Solves `(matrix + ridge I) x = vector` by elimination. The sum must be positive definite."""
    order = jnp.arange(len(vector), dtype=jnp.int32)

    def eliminate(system: Array, k: Array) -> tuple[Array, None]:
        pivot_row = system[k] / system[k, k]
        others = system - system[:, k, None] * pivot_row
        return jnp.where((order == k)[:, None], pivot_row, others), None

    system = jnp.column_stack([matrix + ridge * jnp.eye(len(vector), dtype=vector.dtype), vector])
    return lax.scan(eliminate, system, order)[0][:, -1]
