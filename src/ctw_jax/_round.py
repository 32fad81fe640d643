"""What a learner is told in one round."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._pytree import Frozen, PyTree, flatten, is_traced
from ctw_jax.potential import norm

# A gradient that was normalized in floating point may pass its limit by this much, uncounted.
_ROUNDING = 1e-5


class Cue(Frozen):
    """What is known before the action."""

    side: PyTree
    instance_norm: Array


class Outcome(Frozen):
    """What is known after the action. The gradient is split into a length and a direction."""

    cue: Cue
    grad: PyTree  # as the caller gave it, for the quantizers
    length: Array  # []
    descent: Array  # [dim], the unit vector along -grad, or zero
    usable: Array  # [], false if the round must leave no trace

    @classmethod
    def of(cls, grad: PyTree, cue: Cue, dtype: np.dtype) -> "Outcome":
        """Measures `grad` without overflow or underflow. It is usable if it is finite."""
        vector = flatten(grad, dtype)
        peak = jnp.max(jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)))
        finite = peak < jnp.inf
        peak = jnp.where(finite & (peak > 0), peak, 1)
        scaled = jnp.where(finite, vector, 0) / peak
        stretch = norm(scaled)
        length = jnp.minimum(peak * stretch, jnp.finfo(dtype).max)
        return cls(cue, grad, length, -scaled / jnp.maximum(stretch, 1), finite)

    def reward(self, limit: Array | float) -> Array:
        """The negative gradient `[dim]`, scaled back to the norm `limit` if it is longer."""
        return self.descent * jnp.minimum(self.length, jnp.asarray(limit, self.length.dtype))

    def exceeds(self, limit: Array | float) -> Array:
        """Whether the gradient counts as clipped at `limit`."""
        return self.length > jnp.asarray(limit, self.length.dtype) * (1 + _ROUNDING)

    def with_side(self, side: PyTree) -> "Outcome":
        """The same outcome with other side information."""
        return self.replace(cue=self.cue.replace(side=side))


def as_side(side: PyTree) -> PyTree:
    """`side` with lists as arrays, and with no integer that JAX would wrap to 32 bits."""

    def narrowed(leaf: PyTree) -> PyTree:
        if is_traced(leaf) or isinstance(leaf, Array):
            return jnp.asarray(leaf)
        values = np.asarray(leaf)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"side must hold numbers or booleans, got {values.dtype}")
        if values.dtype.kind in "iu":
            return np.clip(values.astype(float), -(2**31), 2**31 - 1).astype(np.int32)
        return values

    return jax.tree.map(narrowed, side, is_leaf=lambda node: isinstance(node, list))
