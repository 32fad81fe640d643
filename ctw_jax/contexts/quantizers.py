"""Quantizers, which turn a gradient into a symbol, +1 or -1. A value of zero gives +1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import flatten
from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen, PyTree, is_traced, traceable
from ctw_jax._support import checks

QuantizerLike = Callable[[PyTree], ArrayLike]


class Quantizer(Frozen):
    """A function from a gradient to an int32 symbol. The result 0 says that there is no symbol."""

    def __call__(self, grad: PyTree) -> Array:
        raise NotImplementedError

    def check(self, dim: int) -> None:
        """Raises if this quantizer cannot read gradients of `dim` coordinates."""


class AxisQuantizer(Quantizer):
    """Takes the sign of one coordinate. An axis that is out of range gives no symbol."""

    axis: Any

    def __repr__(self) -> str:
        return call("axis_quantizer", self.axis)

    def __call__(self, grad: PyTree) -> Array:
        vector = flatten(grad)
        chosen = jnp.arange(vector.size) == jnp.where(self.axis < 0, vector.size, 0) + self.axis
        return jnp.sum(jnp.where(chosen, sign(vector), 0), dtype=jnp.int32)

    def check(self, dim: int) -> None:
        if not is_traced(self.axis) and not -dim <= self.axis < dim:
            raise ValueError(
                f"axis {self.axis} of axis_quantizer is out of range for {dim} parameters"
            )


class SignQuantizer(Quantizer):
    """Takes the sign of the inner product with a `direction` `[dim]`."""

    direction: Array

    def __repr__(self) -> str:
        return call("sign_quantizer", self.direction)

    def __call__(self, grad: PyTree) -> Array:
        vector = flatten(grad)
        return sign(jnp.sum(self.direction.astype(vector.dtype) * vector))

    def check(self, dim: int) -> None:
        if self.direction.shape != (dim,):
            raise ValueError(
                f"the quantizer's direction has shape {self.direction.shape}, "
                f"but there are {dim} parameters"
            )


class FunctionQuantizer(Quantizer):
    """Takes the sign of what a user's function returns. True and False are +1 and -1."""

    function: QuantizerLike

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)
        return getattr(function, "__name__", repr(function))

    def __call__(self, grad: PyTree) -> Array:
        value = jnp.asarray(self.function(grad))
        if value.shape != ():
            raise ValueError(f"quantizer must return one symbol, got shape {value.shape}")
        return as_symbol(value) if value.dtype == bool else sign(value)


def axis_quantizer(i: ArrayLike) -> Quantizer:
    """Makes a quantizer that takes the sign of coordinate `i` of the gradient.

    The leaves of a pytree are numbered end to end.

    >>> int(axis_quantizer(1)(jnp.array([0.5, -0.5])))
    -1
    """
    if np.ndim(i) != 0 or not jnp.issubdtype(jnp.result_type(i), jnp.integer):
        raise TypeError(f"the axis of axis_quantizer must be one integer, got {i!r}")
    return AxisQuantizer(i if is_traced(i) else np.asarray(i).item())


def sign_quantizer(f: PyTree) -> Quantizer:
    """Makes a quantizer that takes the sign of the inner product of the gradient with `f`.

    `f` is a flat vector, or is shaped like the gradient.
    """
    direction = flatten(f)
    if not is_traced(direction) and not np.isfinite(direction).all():
        raise ValueError("the direction f of sign_quantizer must be finite")
    return SignQuantizer(direction)


def random_quantizers(count: int, dim: int, seed: int = 0) -> Array:
    """Draws `count` random unit directions as rows, for `forest` or `sign_quantizer`.

    They stand in for the axes where one tree per axis would be too many.

    >>> random_quantizers(4, 1000, seed=1).shape
    (4, 1000)
    """
    shape = checks.whole_number("count", count, 1), checks.whole_number("dim", dim, 1)
    rows = jax.random.normal(jax.random.key(seed), shape, jnp.float32)
    return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)


def as_quantizer(quantizer: QuantizerLike | None) -> Quantizer | None:
    """Checks a `quantizer` argument, and wraps it if it is a plain function."""
    if quantizer is None or isinstance(quantizer, Quantizer):
        return quantizer
    if not callable(quantizer):
        raise TypeError(
            f"quantizer must be a callable such as axis_quantizer(0), got {quantizer!r}"
        )
    return FunctionQuantizer(traceable(quantizer))


def sign(value: Array) -> Array:
    """Returns -1 where `value` is negative, and +1 elsewhere."""
    return jnp.where(value < 0, jnp.int32(-1), jnp.int32(1))


def as_symbol(value: Array) -> Array:
    """Returns +1 for +1 or True, -1 for -1 or False, and 0 for anything else."""
    if value.dtype == bool:
        return 2 * value.astype(jnp.int32) - 1
    return jnp.where(jnp.abs(value) == 1, sign(value), 0)
