"""Keeps something for each parameter array under that array's path, in plain, nested dicts.

A pytree of the parameters' own classes would not do. Flax's boxes say how the array in them is
sharded, and would say the same of a single number that took its place.
"""

import collections
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ctw_jax._numerics.pytrees import PyTree, path_name

_BOXED = (jax.tree_util.GetAttrKey("value"),)  # Flax's boxes hold their array under this key.


def nested(params: PyTree, values: Sequence[Any]) -> PyTree:
    """Puts each of the `values` under the path of the leaf of `params` that has its place."""
    if not values:
        # `optax.tree.map_params` probes `init` with no arrays. One leaf here makes it take all
        # that is kept for real arrays as one thing, which is not shaped like the parameters.
        return jnp.zeros(())
    top: dict[str, Any] = {}
    for keys, value in zip(_keys(params), values, strict=True):
        *parents, last = "root", *keys
        parent = functools.reduce(lambda node, key: node.setdefault(key, {}), parents, top)
        parent[last] = value
    return top["root"]


def listed(params: PyTree, tree: PyTree) -> list[Any]:
    """Undoes `nested`."""
    try:
        return [functools.reduce(operator.getitem, keys, tree) for keys in _keys(params)]
    except (KeyError, TypeError) as error:
        raise ValueError(
            "the state has nothing under the path of some parameter. If an earlier release stored "
            "it, pass it to tx.init(params).restored"
        ) from error


def _keys(params: PyTree) -> list[list[str]]:
    """The path of each leaf. A box is no part of it, as it may be taken off after `init`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    leaves_below = collections.Counter(path[:end] for path in paths for end in range(len(path)))

    def unboxed(path: tuple[Any, ...]) -> tuple[Any, ...]:
        is_box = path[-1:] == _BOXED and leaves_below[path[:-1]] == 1
        return path[:-1] if is_box else path

    return [[path_name((key,)) for key in unboxed(path)] for path in paths]
