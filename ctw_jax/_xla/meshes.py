"""Where arrays are placed: on one device, or along the axes of a mesh."""

import math
from typing import Any

import jax
from jax import Array

LARGE = 2**14  # What is kept for an array of more values than this is worth splitting.


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def on_one_cpu() -> bool:
    """Whether the default device is a CPU, and there is no other to share the work with."""
    return on_cpu() and jax.device_count("cpu") == 1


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


def spread_like(array: Array, like: Array) -> Array:
    """Splits `array`, along its first axis that they divide, over the devices that work on `like`.

    They lie along the explicit mesh axes that split `like`. Under `jit`, nothing tells which
    automatic axes do, so a large `like` counts as split along them all.
    """
    is_concrete = not isinstance(like, jax.core.Tracer) and hasattr(like.sharding, "mesh")
    sharding: Any = like.sharding if is_concrete else jax.typeof(like).sharding
    mesh = sharding.mesh
    explicit = tuple(jax.tree.leaves(tuple(_spec(like))))
    names = explicit or (mesh.auto_axes if like.size > LARGE else ())
    parts = math.prod(mesh.shape[name] for name in names)
    fitting = [axis for axis, length in enumerate(array.shape) if length % parts == 0]
    if parts == 1 or not fitting:
        return array
    place = jax.sharding.reshard if explicit else jax.lax.with_sharding_constraint
    return place(array, jax.NamedSharding(mesh, jax.P(*[None] * fitting[0], names)))


def whole(array: Array) -> Array:
    """Gathers an array on each device of its mesh, whether the axes are explicit or automatic."""
    mesh = jax.typeof(array).sharding.mesh
    if not mesh.auto_axes:
        return replicated(array)
    return jax.lax.with_sharding_constraint(replicated(array), jax.NamedSharding(mesh, jax.P()))


def _spec(array: Array) -> jax.P:
    return jax.typeof(array).sharding.spec
