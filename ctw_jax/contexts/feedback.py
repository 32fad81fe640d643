"""What a learner is told in one round: side information first, and feedback after its action."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import flatten, norm
from ctw_jax._numerics.pytrees import Frozen, PyTree, is_traced
from ctw_jax._support.arrays import as_numbers

# A gradient that was normalized in floating point may pass its limit by this share. That is not
# reported as clipping.
_ROUNDING = 1e-5


class SideInfo(Frozen):
    """What is known before the action.

    Attributes:
      side: what the caller passed as `side`, or None.
      instance_norm: the norm of the round's features, or 1 if it is not known.
    """

    side: PyTree
    instance_norm: Array


class Feedback(Frozen):
    """What is known after the action.

    Attributes:
      cue: the round's side information.
      grad: the gradient as the caller gave it, a pytree like the parameters.
      flat_grad: the gradient as one vector `[dim]`, or zeros if any value was NaN or inf.
      length: the gradient's norm.
      descent: the unit vector `[dim]` that points against the gradient, or zeros.
      usable: false if the round is skipped, and so must not change any statistic.
    """

    cue: SideInfo
    grad: PyTree
    flat_grad: Array
    length: Array
    descent: Array
    usable: Array

    @classmethod
    def of(cls, grad: PyTree, cue: SideInfo, dtype: np.dtype) -> "Feedback":
        """Measures `grad` without overflow or underflow. The round is usable if it is finite."""
        vector = flatten(grad, dtype)
        peak = jnp.max(jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)))
        finite = peak < jnp.inf
        peak = jnp.where(finite & (peak > 0), peak, 1)
        vector = jnp.where(finite, vector, 0)
        scaled = vector / peak
        stretch = norm(scaled)
        length = jnp.minimum(peak * stretch, jnp.finfo(dtype).max)
        return cls(cue, grad, vector, length, -scaled / jnp.maximum(stretch, 1), finite)

    def reward(self, limit: Array | float) -> Array:
        """The negative gradient, scaled back to the norm `limit` if it is longer.

        Args:
          limit: the greatest norm that the result may have.

        Returns:
          A vector `[dim]`.
        """
        return self.descent * jnp.minimum(self.length, jnp.asarray(limit, self.length.dtype))

    def exceeds(self, limit: Array | float) -> Array:
        """Whether the gradient is long enough to count as clipped at `limit`.

        Args:
          limit: the norm that was given to `reward`.

        Returns:
          A boolean scalar, which `learn` can return as its second value.
        """
        return self.length > jnp.asarray(limit, self.length.dtype) * (1 + _ROUNDING)

    def with_vector(self, vector: Array) -> "Feedback":
        """The feedback with `vector` as the gradient to learn. Quantizers still read `grad`."""
        return self.of(vector, self.cue, vector.dtype).replace(grad=self.grad, usable=self.usable)

    def with_side(self, side: PyTree) -> "Feedback":
        """The same feedback with other side information, as a combination gives to each member."""
        return self.replace(cue=self.cue.replace(side=side))


def as_side(side: PyTree) -> PyTree:
    """Turns a `side` argument into arrays.

    JAX would wrap a large integer around to 32 bits, which could bring it into range. Such a value
    is clipped instead, so that it stays out of range and is counted.
    """

    def narrowed(leaf: PyTree) -> PyTree:
        if is_traced(leaf) or isinstance(leaf, Array):
            return jnp.asarray(leaf)
        values = as_numbers("side", leaf)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"side must hold numbers or booleans, got {values.dtype}")
        if values.dtype.kind in "iu":
            return np.clip(values.astype(float), -(2**31), 2**31 - 1).astype(np.int32)
        return values

    if side is None:
        return None
    return jax.tree.map(narrowed, side, is_leaf=lambda node: isinstance(node, list))
