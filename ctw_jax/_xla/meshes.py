"""Where arrays are placed: on one device, or along the axes of an explicit mesh."""

from typing import Any

import jax
from jax import Array


def on_one_cpu() -> bool:
    """Whether the default device is a CPU, and there is no other to share the work with."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) == "cpu" and jax.device_count("cpu") == 1


def on_one_device(array: Array) -> bool:
    """Whether `array` is certain to be whole, because there is one device and no mesh."""
    return jax.device_count() == 1 and jax.typeof(array).sharding.mesh.empty


def on_current_mesh(tree: Any) -> Any:
    """Replicates the leaves that are on no mesh over the current explicit mesh, if there is one.

    Scalar constants are on no mesh, and `vmap` over an explicit axis fails on a loop that has one
    in its carry.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x, tree
    )


def replicated(array: Array) -> Array:
    """Gathers an array that is split along explicit mesh axes, so that it can be reshaped."""
    return jax.sharding.reshard(array, jax.P()) if any(_spec(array)) else array


def sharded_like(array: Array, like: Array) -> Array:
    """Undoes `replicated`: it splits `array` along the explicit mesh axes that split `like`."""
    return jax.sharding.reshard(array, _spec(like)) if any(_spec(like)) else array


def _spec(array: Array) -> jax.P:
    return jax.typeof(array).sharding.spec
