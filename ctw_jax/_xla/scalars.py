"""Keeps Python numbers on the device, for functions that are called with the same ones often."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ctw_jax._xla.meshes import on_one_cpu

_REMEMBERED = 256  # This is enough for the constants of all the learners in a live loop.


def on_device(tree: Any) -> Any:
    """Returns `tree` with its Python numbers as arrays that are already on the device.

    A jitted function otherwise copies each such number there at every call, which takes about as
    long as a small computation. The arrays are weakly typed, so they act just as the numbers do.
    """
    if not (on_one_cpu() and jax.sharding.get_abstract_mesh().empty):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    x64 = jax.dtypes.canonicalize_dtype(float) == jnp.float64
    return jax.tree.unflatten(
        structure, [_array(x, x64) if type(x) in (int, float) else x for x in leaves]
    )


@functools.lru_cache(maxsize=_REMEMBERED, typed=True)
def _array(number: float, x64: bool) -> jax.Array:
    with jax.core.eval_context():  # Under `jit` it would be a tracer, which must not be kept.
        return jnp.asarray(number)
