"""Lets `flax.serialization` store a learner's state, as it stores the states of optax."""

import functools
import importlib
from typing import Any

import jax

from ctw_jax._numerics.pytrees import PyTree


@functools.cache
def register(kind: type) -> None:
    """Tells Flax, if it is installed, to store a pytree of the class `kind` leaf by leaf."""
    try:
        serialization = importlib.import_module("flax.serialization")
    except ImportError:
        return
    serialization.register_serialization_state(kind, _to_dict, _from_dict, override=True)


def _to_dict(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _from_dict(like: PyTree, stored: dict[str, Any]) -> PyTree:
    from ctw_jax import upgrades

    return upgrades.opened(like, stored, upgrades.Form(jax.tree_util.keystr, _to_dict, _filled))


def _filled(like: PyTree, stored: dict[str, Any]) -> PyTree:
    names = _to_dict(like)
    if odd := names.keys() ^ stored.keys():
        raise ValueError(
            f"only one of the stored state and the target has {', '.join(sorted(odd))}"
        )
    return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in names])
