"""Pytrees seen as one real vector, which is how every learner sees its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla.meshes import replicated, sharded_like

# An action's size stops at 2 to these powers, so that its square is still finite.
LARGEST_POWER = {"float32": 60, "float64": 500}


def working_dtype(tree: PyTree) -> np.dtype:
    """The real type in which statistics of `tree` are kept: float64 if it has any, else float32."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    wide = any(dtype in (jnp.float64, jnp.complex128) for dtype in dtypes)
    return np.dtype(np.float64 if wide else np.float32)


def as_real(leaf: Array) -> Array:
    """Turns a complex array into pairs of reals along a new last axis, and leaves others alone."""
    return jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf


def as_like(real: Array, like: Array) -> Array:
    """Undoes `as_real`, and casts to the type of `like`, clipping what would overflow it."""
    largest = min(float(jnp.finfo(like.dtype).max), float(jnp.finfo(real.dtype).max))
    if largest < float(jnp.finfo(real.dtype).max):
        real = jnp.clip(real, -largest, largest)
    if jnp.iscomplexobj(like):
        real = jax.lax.complex(real[..., 0], real[..., 1])
    return real.astype(like.dtype)


def flatten(tree: PyTree, dtype: np.dtype | None = None) -> Array:
    """Lays all leaves end to end as one real vector."""
    dtype = working_dtype(tree) if dtype is None else dtype
    leaves = [as_real(replicated(jnp.asarray(leaf))) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])


def flat_size(tree: PyTree) -> int:
    """Returns the length of `flatten(tree)` without building it."""
    return sum(np.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """Undoes `flatten`. The result has the structure, shapes and types of `like`."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        real = jax.eval_shape(as_real, leaf)
        piece = as_like(vector[start : start + real.size].reshape(real.shape), leaf)
        pieces.append(sharded_like(piece, leaf))
        start += real.size
    return jax.tree.unflatten(structure, pieces)


def norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis. Its derivative at 0 is 0, and not NaN."""
    return root(jnp.sum(vectors * vectors, axis=-1))


def root(square: Array) -> Array:
    """The square root. Its derivative at 0 is 0, and not NaN."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def saturated(values: Array) -> Array:
    """The values, stopped at a size whose square does not overflow."""
    largest = 2.0 ** LARGEST_POWER[values.dtype.name]
    return jnp.clip(values, -largest, largest)


def ratio(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with derivatives that are finite there."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)
