"""Frozen dataclasses that JAX sees as pytrees, and pytrees seen as one real vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


def static(**options: Any) -> Any:
    """Declares a field of a `Frozen` that is structure, not data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Frozen:
    """Makes each subclass a frozen dataclass and registers it as a pytree."""

    def __init_subclass__(cls) -> None:
        # Not `register_dataclass`: it makes classes with like fields, such as KT and CTW, equal in
        # structure, and `jit` may then run the program of one on the other.
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        data = [field.name for field in fields if field.name not in fixed]

        def split(node: Frozen) -> tuple[list[tuple[Any, PyTree]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in data]
            return children, tuple(getattr(node, name) for name in fixed)

        def join(values: Any, children: Any) -> Frozen:
            return cls(**dict(zip([*fixed, *data], [*values, *children], strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, split, join)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def traceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same callable, in a form that can be an argument of a jitted function."""
    numbers = (Array, np.ndarray, np.generic, float, int)
    if all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(function)):
        return function
    return jax.tree_util.Partial(function)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two like pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def working_dtype(tree: PyTree) -> np.dtype:
    """The real type, float32 or wider, in which statistics of `tree` are kept."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    wide = any(dtype in (jnp.float64, jnp.complex128) for dtype in dtypes)
    return np.dtype(np.float64 if wide else np.float32)


def as_real(leaf: Array) -> Array:
    """A complex array as pairs of reals along a new last axis; a real array as it is."""
    return jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf


def as_like(real: Array, like: Array) -> Array:
    """Undoes `as_real`, and casts to the type of `like` without overflow."""
    largest = min(float(jnp.finfo(like.dtype).max), float(jnp.finfo(real.dtype).max))
    if largest < float(jnp.finfo(real.dtype).max):
        real = jnp.clip(real, -largest, largest)
    if jnp.iscomplexobj(like):
        real = jax.lax.complex(real[..., 0], real[..., 1])
    return real.astype(like.dtype)


def flatten(tree: PyTree, dtype: np.dtype | None = None) -> Array:
    """All leaves end to end as one real vector."""
    dtype = working_dtype(tree) if dtype is None else dtype
    leaves = [as_real(_whole(jnp.asarray(leaf))) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])


def flat_size(tree: PyTree) -> int:
    """The length of `flatten(tree)`."""
    return sum(np.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """Undoes `flatten`."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        real = jax.eval_shape(as_real, leaf)
        piece = as_like(vector[start : start + real.size].reshape(real.shape), leaf)
        pieces.append(jax.sharding.reshard(piece, _spec(leaf)) if any(_spec(leaf)) else piece)
        start += real.size
    return jax.tree.unflatten(structure, pieces)


def _spec(leaf: Array) -> jax.P:
    """How `leaf` is split along the axes of an explicit mesh."""
    return jax.typeof(leaf).sharding.spec


def _whole(leaf: Array) -> Array:
    return jax.sharding.reshard(leaf, jax.P()) if any(_spec(leaf)) else leaf
