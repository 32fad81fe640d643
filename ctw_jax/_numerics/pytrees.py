"""Immutable dataclasses that JAX sees as pytrees, and small helpers for pytrees."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NoReturn, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import brief

PyTree = Any


def static(**options: Any) -> Any:
    """Declares a field of a `Frozen` class as part of its structure, so that it is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Frozen:
    """A base class that makes each subclass a frozen dataclass and registers it as a pytree.

    The names of the fields are the key paths under which Orbax stores a state, so a field of a
    state must never be renamed or moved. A class may be renamed unless an estimator pickles it.
    """

    def __init_subclass__(cls) -> None:
        plain = "__init__" not in vars(cls) and not hasattr(cls, "__post_init__")
        dataclasses.dataclass(frozen=True, repr=False)(cls)
        cls.__setattr__ = _refuse_assignment  # type: ignore[assignment, method-assign]
        _register(cls, plain)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        fields = ", ".join(f"{name}={brief(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({fields})"

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def traceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the same callable in a form that can be an argument of a jitted function."""
    numbers = (Array, np.ndarray, np.generic, float, int)
    if all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(function)):
        return function
    return jax.tree_util.Partial(function)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Applies `jnp.where` to each pair of leaves of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def path_name(path: tuple[Any, ...]) -> str:
    """Spells a path in a way that is the same for a class and for the dict that Orbax makes."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def by_path(tree: PyTree) -> dict[str, Any]:
    """The leaves under the names of their paths."""
    return {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def by_dotted_path(tree: PyTree) -> dict[str, Any]:
    """The leaves under paths such as `clock.rows`, each of which can be one key of a checkpoint."""
    return dict(zip(dotted_paths(jax.tree.structure(tree)), jax.tree.leaves(tree), strict=True))


def with_leaves(tree: PyTree, leaves: dict[str, Any]) -> PyTree:
    """Returns the pytree with other leaves at some of its dotted paths."""
    merged = by_dotted_path(tree) | leaves
    return jax.tree.unflatten(jax.tree.structure(tree), merged.values())


@functools.cache
def dotted_paths(structure: Any) -> list[str]:
    """The dotted path of each leaf of a pytree with this structure."""
    tree = jax.tree.unflatten(structure, range(structure.num_leaves))
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def filled(like: PyTree, leaves: dict[str, Any]) -> PyTree:
    """Undoes `by_path`, and raises a `ValueError` unless the paths and shapes are as in `like`."""
    likes = by_path(like)
    if odd := leaves.keys() ^ likes.keys():
        raise ValueError(
            f"only one of the two states has {max(odd)}; pass this state's own part of the arrays"
        )
    for path, own in likes.items():
        if (shape := np.shape(leaves[path])) != own.shape:
            raise ValueError(f"the stored {path} has the shape {shape}, not {own.shape}")
    return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(leaves[p]) for p in likes])


def _register(cls: Any, plain: bool) -> None:
    """Registers a dataclass as a pytree. It is `plain` if making one only sets its fields."""
    # JAX's `register_dataclass` would make classes with the same fields, such as KT and CTW, equal
    # in structure, and `jit` could then run the program of one on the other.
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]
    keys, names = [jax.tree_util.GetAttrKey(name) for name in data], fixed + data

    read_data, read_fixed = _reader(data), _reader(fixed)

    # Every call of a jitted function runs these two for each node, so they must be quick.
    def split(node: Frozen) -> tuple[tuple[PyTree, ...], tuple[Any, ...]]:
        return read_data(node), read_fixed(node)

    def join(values: Any, children: Any) -> Frozen:
        if not plain:
            return cls(**dict(zip(names, (*values, *children), strict=True)))
        node = object.__new__(cls)
        node.__dict__.update(zip(names, (*values, *children), strict=True))
        return node

    def split_with_keys(node: Frozen) -> tuple[list[tuple[Any, PyTree]], tuple[Any, ...]]:
        children, values = split(node)
        return list(zip(keys, children, strict=True)), values

    jax.tree_util.register_pytree_with_keys(cls, split_with_keys, join, split)


def _reader(names: list[str]) -> Callable[[Frozen], tuple[Any, ...]]:
    """Returns a quick function that reads the named attributes into a tuple."""
    if not names:
        return lambda _: ()
    read = operator.attrgetter(*names)
    return read if len(names) > 1 else lambda node: (read(node),)


def _refuse_assignment(self: Frozen, name: str, value: Any) -> NoReturn:
    raise dataclasses.FrozenInstanceError(
        f"cannot assign to {name!r}, as {type(self).__name__} is immutable. Declare a field in the "
        f"class body, such as `{name}: float`, in place of an __init__. To change a field, make a "
        "copy with `replace`"
    )
