"""Eigenvectors, which a CPU finds for one matrix at a time, as a batch can hang there.

jaxlib shares a batch of matrices among XLA's threads, and waits for them on one of those same
threads. If as many batches start at once as there are threads, all wait for ever. A single matrix
is solved on the calling thread. Under `vmap` with several devices or a mesh, LAPACK still gets a
batch.
"""

import functools

import jax
from jax import Array, lax

from ctw_jax._xla.meshes import on_one_cpu
from ctw_jax._xla.transforms import member_by_member, with_rules


def eigenvectors(matrices: Array) -> Array:
    """Returns those of the symmetric `matrices`, `[..., n, n]`, as columns."""
    return lax.platform_dependent(matrices, cpu=_one_by_one, default=_at_once)


def _at_once(matrices: Array) -> Array:
    vectors, _ = lax.linalg.eigh(matrices, symmetrize_input=False)
    return vectors


def _one_by_one(matrices: Array) -> Array:
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return lax.map(_alone, stack).reshape(matrices.shape)


def _alone(matrix: Array) -> Array:
    if not on_one_cpu() or not jax.sharding.get_abstract_mesh().empty:
        return _at_once(matrix)
    return with_rules(_at_once, _at_once, functools.partial(member_by_member, _alone))(matrix)
