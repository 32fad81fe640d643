"""Quantizers, which turn a gradient into a symbol.

Two symbols are +1 and -1, and a value of zero gives +1. More symbols are whole numbers from 0.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import flat_size, flatten
from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen, PyTree, is_traced, traceable
from ctw_jax._support import checks
from ctw_jax.contexts.probe import warn_if_never_negative
from ctw_jax.contexts.records import recorded, recorded_directions

QuantizerLike = Callable[[PyTree], ArrayLike]


class Quantizer(Frozen):
    """A function from a gradient to a symbol. Of two symbols, the result 0 means neither."""

    def __call__(self, grad: PyTree) -> Array:
        raise NotImplementedError

    def check(self, params: PyTree) -> None:
        """Raises or warns if this quantizer cannot make symbols of the gradients of `params`."""

    def quantizer_record(self, dim: int) -> str | None:
        """Describes it for a checkpoint, or returns None if it is a user's function or traced."""
        return None


class AxisQuantizer(Quantizer):
    """Takes the sign of one coordinate. An axis that is out of range gives no symbol."""

    axis: Any

    def __repr__(self) -> str:
        return call("axis_quantizer", self.axis)

    def __call__(self, grad: PyTree) -> Array:
        return self.pick(sign(flatten(grad)))

    def quantizer_record(self, dim: int) -> str | None:
        return None if is_traced(self) else f"axis {int(self.axis) % dim}"

    def pick(self, symbols: Array) -> Array:
        """Returns the one of `symbols` `[dim]` on this axis, or 0 if there is no such axis."""
        chosen = jnp.arange(symbols.size) == jnp.where(self.axis < 0, symbols.size, 0) + self.axis
        return jnp.sum(jnp.where(chosen, symbols, 0), dtype=jnp.int32)

    def check(self, params: PyTree) -> None:
        dim = flat_size(params)
        if not is_traced(self.axis) and not -dim <= self.axis < dim:
            raise ValueError(f"axis {self.axis} of {self!r} is out of range for {dim} parameters")


class BinQuantizer(AxisQuantizer):
    """Counts the `edges` that one coordinate has reached. An axis out of range gives -1."""

    edges: Any

    def __repr__(self) -> str:
        return call("bin_quantizer", self.axis, self.edges)

    def quantizer_record(self, dim: int) -> str | None:
        return (
            None
            if is_traced(self)
            else recorded(f"{super().quantizer_record(dim)}, edges", self.edges)
        )

    def __call__(self, grad: PyTree) -> Array:
        vector = flatten(grad)
        reached = vector[:, None] >= jnp.asarray(self.edges, vector.dtype)[None]
        return self.pick(jnp.sum(reached, axis=1, dtype=jnp.int32) + 1) - 1


class TwoBinQuantizer(BinQuantizer):
    """A `BinQuantizer` with one edge, for a context of two symbols. The lower bin is -1."""

    def __call__(self, grad: PyTree) -> Array:
        found = super().__call__(grad)
        return jnp.where(found < 0, 0, 2 * found - 1)


class SignQuantizer(Quantizer):
    """Takes the sign of the inner product with a `direction` `[dim]`."""

    direction: Array

    def __repr__(self) -> str:
        return call("sign_quantizer", self.direction)

    def quantizer_record(self, dim: int) -> str | None:
        return recorded_directions("direction", self.direction)

    def __call__(self, grad: PyTree) -> Array:
        vector = flatten(grad)
        return sign(jnp.sum(self.direction.astype(vector.dtype) * vector))

    def check(self, params: PyTree) -> None:
        if self.direction.shape != (dim := flat_size(params),):
            raise ValueError(
                f"the quantizer's direction has shape {self.direction.shape}, "
                f"but there are {dim} parameters"
            )


class FunctionQuantizer(Quantizer):
    """Takes what a user's function returns as one of more than two symbols."""

    function: QuantizerLike

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)
        return getattr(function, "__name__", repr(function))

    def __call__(self, grad: PyTree) -> Array:
        value = jnp.asarray(self.function(grad))
        if value.shape != ():
            raise ValueError(f"quantizer must return one symbol, got shape {value.shape}")
        return value


class SignOfFunction(FunctionQuantizer):
    """Takes the sign of what a user's function returns. True is +1, and NaN gives no symbol."""

    def __call__(self, grad: PyTree) -> Array:
        value = super().__call__(grad)
        if value.dtype == bool:
            return as_symbol(value)
        return jnp.where(jnp.isnan(value), 0, sign(value))

    def check(self, params: PyTree) -> None:
        warn_if_never_negative(self.function, repr(self), params)


def axis_quantizer(i: ArrayLike) -> Quantizer:
    """Makes a quantizer that takes the sign of coordinate `i` of the gradient.

    >>> int(axis_quantizer(1)(jnp.array([0.5, -0.5])))
    -1

    Args:
      i: the coordinate, which may be negative or traced. The leaves of a pytree are numbered end to
        end.

    Returns:
      A function from a gradient to the symbol +1 or -1.
    """
    return AxisQuantizer(_axis("axis_quantizer", i))


def bin_quantizer(axis: ArrayLike, edges: ArrayLike | Sequence[float]) -> Quantizer:
    """Makes a quantizer that says in which bin one coordinate of the gradient lies.

    The bins are numbered from 0, and a value on an edge is in the upper one. Give the learner
    `symbols=len(edges) + 1`.

    >>> int(bin_quantizer(0, [-0.3, 0.3])(jnp.array([0.1, 5.0])))
    1

    Args:
      axis: the coordinate. The leaves of a pytree are numbered end to end.
      edges: the edges between the bins, in rising order.

    Returns:
      A function from a gradient to the number of its bin.
    """
    traced = is_traced(edges)
    values: Any = jnp.asarray(edges) if traced else np.asarray(edges, float)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"edges must be a list of numbers, got shape {values.shape}")
    if not traced and not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise ValueError(f"edges must be finite and rising, got {edges}")
    return BinQuantizer(_axis("bin_quantizer", axis), values)


def sign_quantizer(f: PyTree) -> Quantizer:
    """Makes a quantizer that takes the sign of the inner product of the gradient with `f`.

    Args:
      f: the direction, as a flat vector or shaped like the gradient.

    Returns:
      A function from a gradient to the symbol +1 or -1.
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

    Args:
      count: how many directions to draw.
      dim: the number of parameters.
      seed: the seed of the draw.

    Returns:
      The directions, `[count, dim]`.
    """
    shape = checks.whole_number("count", count, 1), checks.whole_number("dim", dim, 1)
    rows = jax.random.normal(jax.random.key(seed), shape, jnp.float32)
    return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)


def as_quantizer(quantizer: QuantizerLike | None, symbols: int = 2) -> Quantizer | None:
    """Checks a `quantizer` argument, and returns it in the form that gives one of `symbols`."""
    if quantizer is None:
        return None
    if not callable(quantizer):
        raise TypeError(
            f"quantizer must be a callable such as axis_quantizer(0), got {quantizer!r}"
        )
    if isinstance(quantizer, BinQuantizer):
        if (bins := len(quantizer.edges) + 1) > symbols:
            raise ValueError(f"{quantizer!r} has {bins} bins, so give the learner symbols={bins}")
        return (TwoBinQuantizer if symbols == 2 else BinQuantizer)(quantizer.axis, quantizer.edges)
    if not isinstance(quantizer, Quantizer):
        return (SignOfFunction if symbols == 2 else FunctionQuantizer)(traceable(quantizer))
    if symbols > 2:
        raise ValueError(
            f"{quantizer!r} gives +1 or -1, but symbols is {symbols}; use bin_quantizer, or a "
            f"function that returns a whole number from 0 to {symbols - 1}"
        )
    return quantizer


def sign(value: Array) -> Array:
    """Returns -1 where `value` is negative, and +1 elsewhere."""
    return jnp.where(value < 0, jnp.int32(-1), jnp.int32(1))


def as_symbol(value: Array) -> Array:
    """Returns +1 for +1 or True, -1 for -1 or False, and 0 for anything else."""
    if value.dtype == bool:
        return 2 * value.astype(jnp.int32) - 1
    return jnp.where(jnp.abs(value) == 1, sign(value), 0)


def as_digit(value: Array, count: int) -> Array:
    """Returns `value` as an int32 if it is a whole number in `[0, count)`, and otherwise -1."""
    digit = value.astype(jnp.int32)
    valid = (digit >= 0) & (digit < count) & (digit.astype(value.dtype) == value)
    return jnp.where(valid, digit, -1)


def _axis(function: str, i: ArrayLike) -> Any:
    if np.ndim(i) != 0 or not jnp.issubdtype(jnp.result_type(i), jnp.integer):
        raise TypeError(f"the axis of {function} must be one integer, got {i!r}")
    return i if is_traced(i) else np.asarray(i).item()
