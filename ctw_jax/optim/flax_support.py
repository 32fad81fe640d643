"""Lets `flax.serialization` store a learner's state, as it stores the states of optax."""

import functools
import importlib
from typing import Any

import jax

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.upgrades import units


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
    layout = units.stored_layout(like, stored, _to_dict)
    names = _to_dict(layout)
    if odd := names.keys() ^ stored.keys():
        raise ValueError(
            f"only one of the stored state and the target has {', '.join(sorted(odd))}"
        )
    state = jax.tree.unflatten(jax.tree.structure(layout), [stored[name] for name in names])
    return units.with_units(state, like)
