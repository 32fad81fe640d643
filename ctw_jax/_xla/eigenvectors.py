"""Eigenvectors of one matrix at a time, as a batch can hang on a CPU.

jaxlib shares a batch of matrices among XLA's threads, and waits for them on one of those same
threads. If as many batches start at once as there are threads, all wait for ever. A single matrix
is solved on the calling thread. Under `vmap` with several devices or a mesh, `in_turns` does
nothing, so LAPACK still gets a batch there.
"""

from jax import Array, lax

from ctw_jax._xla.transforms import in_turns


def eigenvectors(matrices: Array) -> Array:
    """Returns those of the symmetric `matrices`, `[..., n, n]`, as columns."""

    def of_one(matrix: Array) -> Array:
        vectors, _ = lax.linalg.eigh(matrix, symmetrize_input=False)
        return vectors

    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return lax.map(in_turns(of_one), stack).reshape(matrices.shape)
