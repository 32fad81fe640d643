"""Losses of the form `loss(params, example)`, for a linear model on examples `(x, y)`.

`x` is shaped like `params`, which may be any pytree. A target that is NaN or infinite gives a NaN
gradient, so a learner skips the round.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import flatten, working_dtype
from ctw_jax._numerics.pytrees import Frozen, PyTree, is_traced
from ctw_jax._support import checks

__all__ = ["absolute", "linear", "logistic", "pinball", "prediction", "squared"]

Example = tuple[PyTree, Array]
Loss = Callable[[PyTree, Any], Array]


def prediction(params: PyTree, example: Example) -> Array:
    """Returns the inner product of `params` and `x`, which is a forecast or a logit.

    Args:
      params: the weights, as any pytree.
      example: a pair `(x, y)`, where `x` is shaped like `params`. It does not read `y`.

    Returns:
      The inner product, a scalar.
    """
    if not isinstance(example, tuple | list) or len(example) != 2:
        raise TypeError("data must be a pair (x, y) for this loss")
    return _inner("x", params, example[0])


def absolute(params: PyTree, example: Example) -> Array:
    """The absolute error `|prediction - y|`. Where the error is zero, its gradient is +x.

    >>> float(absolute(jnp.array([1.0, 2.0]), (jnp.array([3.0, 0.0]), 5.0)))
    2.0

    Args:
      params: the weights, as any pytree.
      example: a pair `(x, y)`, where `x` is shaped like `params` and `y` is one number.

    Returns:
      The loss, a scalar.
    """
    return _kinked(_residual(params, example), below=-1.0, above=1.0)


def squared(params: PyTree, example: Example) -> Array:
    """The squared error. Its gradients have no bound, so a fixed `max_grad_norm` may clip them.

    Args:
      params: the weights, as any pytree.
      example: a pair `(x, y)`, where `x` is shaped like `params` and `y` is one number.

    Returns:
      The loss, a scalar.
    """
    return _residual(params, example) ** 2


def logistic(params: PyTree, example: Example) -> Array:
    """The log loss of the prediction as a logit. The classes are 0 and 1, or -1 and +1.

    Any other whole number is some other class, and gives NaN. A score with a fraction counts by its
    sign. `run` refuses other classes and probabilities, unless they are traced.

    Args:
      params: the weights, as any pytree.
      example: a pair `(x, y)`, where `x` is shaped like `params` and `y` is one number.

    Returns:
      The loss, a scalar.
    """
    logit = prediction(params, example)
    label = _target(example, logit)
    is_label = (jnp.abs(label) <= 1) | (label % 1 > 0)
    sign = jnp.where(is_label, jnp.where(label > 0, 1.0, -1.0), jnp.nan)
    return jax.nn.softplus(-sign * logit)


def pinball(q: float) -> Loss:
    """Makes the loss whose minimizer is the `q`-quantile of y, for 0 < q < 1.

    Args:
      q: the quantile, which may be traced.

    Returns:
      A function `loss(params, example)`, for examples `(x, y)`.
    """
    if not is_traced(q) and not 0 < q < 1:
        raise ValueError(f"the quantile q must lie strictly between 0 and 1, got {q}")
    return _Pinball(q)


def linear(params: PyTree, example: PyTree) -> Array:
    """The inner product of `params` and `example`, so that the example is itself the gradient.

    Args:
      params: the weights, as any pytree.
      example: a pytree shaped like `params`.

    Returns:
      The loss, a scalar.
    """
    return _inner("the gradient in data", params, example)


class _Pinball(Frozen):
    q: float

    def __call__(self, params: PyTree, example: Example) -> Array:
        return _kinked(_residual(params, example), below=-self.q, above=1 - self.q)


def _inner(name: str, params: PyTree, x: PyTree) -> Array:
    checks.shaped_like_params(name, x, params)
    dtype = working_dtype(params)
    return jnp.sum(flatten(params, dtype) * flatten(x, dtype))


def _target(example: Example, like: Array) -> Array:
    if (y := jnp.asarray(example[1])).shape not in [(), (1,)]:
        raise ValueError(f"y must be one number a round, got shape {y.shape}")
    return y.reshape(()).astype(like.dtype)


def _residual(params: PyTree, example: Example) -> Array:
    forecast = prediction(params, example)
    return forecast - _target(example, forecast)


def _kinked(residual: Array, below: float, above: float) -> Array:
    """A loss with the slope `below` for a negative residual, and `above` for any other."""
    slope = jnp.where(residual < 0, below, above).astype(residual.dtype)
    return residual * jnp.where(jnp.isfinite(residual), slope, jnp.nan)
