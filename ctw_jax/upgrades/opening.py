"""The one way in for all that was stored."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ctw_jax._numerics.pytrees import PyTree, by_path, filled, path_name
from ctw_jax.models.layout import Layout
from ctw_jax.models.state import ModelState
from ctw_jax.optim.rate_free.state import RateFreeState
from ctw_jax.upgrades import units
from ctw_jax.upgrades.models import states
from ctw_jax.upgrades.models.slots import Arrays
from ctw_jax.upgrades.optimizers import table


class Form(NamedTuple):
    """How a kind of storage names arrays. By default that is as Orbax does.

    Attributes:
      name: spells a path in a pytree.
      named: returns the leaves of a pytree that are stored, in order, by their names.
      filled: undoes that for arrays in today's form, and raises a `ValueError` unless they fit.
    """

    name: Callable[[tuple[Any, ...]], str] = path_name
    named: Callable[[PyTree], Arrays] = by_path
    filled: Callable[[PyTree, Arrays], PyTree] = filled


_ORBAX = Form()


@functools.singledispatch
def opened(like: Any, stored: Any, form: Form = _ORBAX) -> Any:
    """Returns what was `stored` in today's form, whichever release stored it.

    Args:
      like: what it is to become. That is a pytree of states and arrays, or one of the types that
        are registered with this function.
      stored: its arrays, nested or by their names.
      form: how those are named.

    Raises:
      ValueError: if it is something else than `like`, or if a later release stored it.
    """
    arrays = by_path(stored)

    def converted(path: tuple[Any, ...], node: Any) -> Any:
        if not _has_own_converter(node):
            return node
        prefix = f"{form.name(path)}/" if form.name(path) else ""
        names = [name for name in arrays if name.startswith(prefix)]
        own = {name.removeprefix(prefix): arrays.pop(name) for name in names}
        convert = _model if isinstance(node, ModelState) else _optimizer
        node, own = convert(node, own, form)
        arrays.update({prefix + name: array for name, array in own.items()})
        return node

    like = jax.tree.map_with_path(converted, like, is_leaf=_has_own_converter)
    as_stored = units.stored_layout(like, arrays, form.named)
    return units.with_units(form.filled(as_stored, arrays), like)


@opened.register
def _state_of(like: Layout, stored: PyTree) -> ModelState:
    return ModelState(like, states.parts(like, by_path(stored)))


def _has_own_converter(node: Any) -> bool:
    return isinstance(node, ModelState | RateFreeState)


def _model(like: ModelState, arrays: Arrays, form: Form) -> tuple[ModelState, Arrays]:
    """Returns `like` with the terms that the stored state has, and that state's arrays."""
    state = opened(like.layout, arrays)
    own, terms = like.parts().terms, state.parts().terms
    terms = {name: own.get(name) or jax.tree.map(jnp.asarray, terms[name]) for name in terms}
    return ModelState(like.layout, like.parts().replace(terms=terms)), form.named(state)


def _optimizer(like: RateFreeState, arrays: Arrays, form: Form) -> tuple[RateFreeState, Arrays]:
    return like, table.converted(like, arrays, form.named)
