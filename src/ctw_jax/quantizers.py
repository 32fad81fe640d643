"""Quantizers turn a loss gradient into a symbol, +1 or -1. A tie is +1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax import _checks
from ctw_jax._pytree import Frozen, PyTree, flatten, is_traced, traceable

QuantizerLike = Callable[[PyTree], ArrayLike]


class Quantizer(Frozen):
    """A callable from a gradient to an int32 symbol. A symbol of 0 says that there is none."""

    def __call__(self, grad: PyTree) -> Array:
        raise NotImplementedError

    def check(self, dim: int) -> None:
        """Raises if this quantizer cannot read gradients of `dim` coordinates."""


class AxisQuantizer(Quantizer):
    axis: Any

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
    direction: Array  # [dim]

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
    function: QuantizerLike

    def __call__(self, grad: PyTree) -> Array:
        value = jnp.asarray(self.function(grad))
        if value.shape != ():
            raise ValueError(f"quantizer must return one symbol, got shape {value.shape}")
        return as_symbol(value) if value.dtype == bool else sign(value)


def axis_quantizer(i: ArrayLike) -> Quantizer:
    """The sign of coordinate `i` of the gradient, a pytree's leaves taken end to end.

    >>> int(axis_quantizer(1)(jnp.array([0.5, -0.5])))
    -1
    """
    if np.ndim(i) != 0 or not jnp.issubdtype(jnp.result_type(i), jnp.integer):
        raise TypeError(f"the axis of axis_quantizer must be one integer, got {i!r}")
    return AxisQuantizer(i if is_traced(i) else np.asarray(i).item())


def sign_quantizer(f: PyTree) -> Quantizer:
    """The sign of the inner product of the gradient with `f`, which is flat or shaped like it."""
    direction = flatten(f)
    if not is_traced(direction) and not np.isfinite(direction).all():
        raise ValueError("the direction f of sign_quantizer must be finite")
    return SignQuantizer(direction)


def random_quantizers(count: int, dim: int, seed: int = 0) -> Array:
    """`count` random unit directions as rows, for `forest` or `sign_quantizer`.

    They stand in for the axes where one tree per axis would be too many.

    >>> random_quantizers(4, 1000, seed=1).shape
    (4, 1000)
    """
    shape = _checks.whole_number("count", count, 1), _checks.whole_number("dim", dim, 1)
    rows = jax.random.normal(jax.random.key(seed), shape, jnp.float32)
    return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)


def as_quantizer(quantizer: QuantizerLike | None) -> Quantizer | None:
    """Wraps a plain callable."""
    if quantizer is None or isinstance(quantizer, Quantizer):
        return quantizer
    if not callable(quantizer):
        raise TypeError(
            f"quantizer must be a callable such as axis_quantizer(0), got {quantizer!r}"
        )
    return FunctionQuantizer(traceable(quantizer))


def sign(value: Array) -> Array:
    """-1 where `value` is negative, else +1."""
    return jnp.where(value < 0, jnp.int32(-1), jnp.int32(1))


def as_symbol(value: Array) -> Array:
    """+1 for +1 or True, -1 for -1 or False, and 0 for anything else."""
    if value.dtype == bool:
        return 2 * value.astype(jnp.int32) - 1
    return jnp.where(jnp.abs(value) == 1, sign(value), 0)
