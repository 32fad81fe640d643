"""Checks of arguments. Each raises an error that names the argument."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctw_jax._numerics.pytrees import PyTree, is_traced


class BadInputWarning(RuntimeWarning, UserWarning):
    """Says that input was skipped, clipped or probably not read as it was meant."""


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """Returns `value` as an int. It decides the shapes of arrays, so it may not be traced."""
    if is_traced(value):
        raise TypeError(f"{name} sets the state's shape, so it must be static, not traced")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def positive(name: str, value: Any, *, infinite: bool = False) -> Any:
    """Returns `value` as a positive scalar. A traced value cannot be checked, and is passed on."""
    if isinstance(value, str) or value is None:
        raise TypeError(f"{name} must be a positive number, got {value!r}")
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}; vmap over many")
    if is_traced(value):
        return value
    if not (value > 0 and (infinite or np.isfinite(value))):
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def floating(name: str, tree: PyTree) -> None:
    """Checks that every leaf has a floating-point or complex type."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.inexact):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} must be floating-point, got {dtype}"
            )


def shaped_like_params(name: str, tree: PyTree, params: PyTree) -> None:
    """Checks that `tree` has the structure and the shapes of `params`."""
    found: object = jax.tree.structure(tree)
    expected: object = jax.tree.structure(params)
    if found != expected:
        raise ValueError(f"{name} has structure {found}, but the parameters have {expected}")
    pairs = zip(jax.tree.leaves_with_path(tree), jax.tree.leaves(params), strict=True)
    for (path, leaf), param in pairs:
        if np.shape(leaf) != np.shape(param):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has shape {np.shape(leaf)}, "
                f"but the parameters have {np.shape(param)}"
            )


def two_classes(labels: Any) -> None:
    """Checks the classes of the logistic loss, unless they are traced. Some may be missing."""
    if is_traced(labels) or not isinstance(labels, np.ndarray | jax.Array):
        return
    values = np.unique(np.asarray(labels, float))
    found = set(values[np.isfinite(values)].tolist())
    are_scores = min(found, default=0) < 0  # Scores of both signs count by their signs.
    if wrong := sorted(x for x in found - {-1, 0, 1} if x.is_integer() or not are_scores):
        raise ValueError(
            f"the logistic loss needs the classes 0 and 1, or -1 and 1, but y has {wrong[0]:g}; "
            "pass y == the positive class"
        )
    if {-1, 0} <= found:
        message = "y has both -1 and 0, and the logistic loss takes both as the negative class"
        warnings.warn(message, BadInputWarning, stacklevel=4)


def warn_of_ignored_side(learner: str) -> None:
    """Says that this `learner` was given a side that it does not read."""
    warnings.warn(f"side is ignored: {learner} takes none", BadInputWarning, stacklevel=4)
