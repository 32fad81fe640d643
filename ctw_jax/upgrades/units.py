"""Up to release 0.2.0, neither a default coin bettor nor `optimizer` kept units.

Such a state gets units of 1, so within the unit ball it goes on as it would have.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.learners.adaptive import AdaptiveEstimate
from ctw_jax.optim.coordinates import Coordinates

_EXPONENT_OF_ONE = 127


def stored_layout(
    like: PyTree, stored: Collection[str], names_of: Callable[[PyTree], Collection[str]]
) -> PyTree:
    """Returns `like`, or its layout with no units if that has just the `stored` names."""

    def stripped(node: Any) -> Any:
        if _is_default_bettor(node):
            return node.replace(gauge=None)
        return node._replace(unit=None) if isinstance(node, Coordinates) else node

    earlier = jax.tree.map(stripped, like, is_leaf=_has_units)
    return earlier if set(names_of(earlier)) == set(stored) else like


def with_units(stored: PyTree, like: PyTree) -> PyTree:
    """Gives units to each part of `stored` that lacks them, and has them in `like`."""

    def completed(own: Any, node: Any) -> Any:
        if _is_default_bettor(own) and node.gauge is None:
            return node.replace(gauge=_gauge_in_the_ball(own.gauge, node.strategy))
        if isinstance(own, Coordinates) and node.unit is None:
            return node._replace(unit=_full(own.unit, _EXPONENT_OF_ONE))
        return node

    return jax.tree.map(completed, like, stored, is_leaf=_has_units)


def _gauge_in_the_ball(like: Any, strategy: PyTree) -> Any:
    """The number of rounds was not stored, so that of the busiest context stands for it."""
    nodes = jax.tree.leaves(strategy, is_leaf=lambda node: hasattr(node, "counts"))
    counts = next(node.counts for node in nodes if hasattr(node, "counts")).as_count()
    rounds = counts.reshape(*like.rounds.shape, -1).max(axis=-1).astype(like.rounds.dtype)
    units, norm = _full((like.units, like.norm), 0)
    return _full(like, 1).replace(rounds=rounds, units=units, norm=norm)


def _full(like: PyTree, value: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.full(leaf.shape, value, leaf.dtype), like)


def _has_units(node: Any) -> bool:
    return _is_default_bettor(node) or isinstance(node, Coordinates)


def _is_default_bettor(node: Any) -> bool:
    return isinstance(getattr(node, "gauge", None), AdaptiveEstimate)
