"""The last part of a model, which carries the last row's error and target over to the next row."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.solving import solve
from ctw_jax.models.constants import LONG


class Carry(Frozen):
    """Recursive least squares on two cues, with weights that all outputs share.

    The cues are the last row's error, and the last row's target less this row's fit. With the
    weights (0, 1) a model repeats the last target, and with (0, 0) the carry adds nothing.

    Attributes:
      error: the last error of the line and the trees, `[outputs]`.
      target: the last target.
      weights: the weight of each cue.
      moments: the sums of the cues' products, `[2, 2]`.
    """

    error: Array
    target: Array
    weights: Array
    moments: Array

    @staticmethod
    def start(outputs: int, dtype: np.dtype) -> "Carry":
        zeros = jnp.zeros(outputs, dtype)
        return Carry(zeros, zeros, jnp.zeros(2, dtype), jnp.zeros((2, 2), dtype))

    def value(self, fit: Array) -> Array:
        """Returns what to add to the outputs, where the line and the trees predict `fit`."""
        return jnp.sum(self._cues(fit) * self.weights, axis=-1)

    def learn(
        self, fit: Array, error: Array, coins: Array, scale: Array, curvature: Array
    ) -> "Carry":
        """Returns the carry after a row.

        Args:
          fit: what the line and the trees predicted.
          error: their error, cut back.
          coins: the error of the whole model, over `scale`.
          scale: the size of an error that makes a coin of 1.
          curvature: the second derivative of the loss in each output.
        """
        cues = ratio(self._cues(fit), scale)
        products = curvature[:, None, None] * cues[:, None] * cues[..., None]
        moments = faded(self.moments, LONG) + products.sum(axis=0)
        step = solve(moments, jnp.sum(coins[:, None] * cues, axis=0), 1)
        return Carry(error, fit + error, self.weights + step, moments)

    def _cues(self, fit: Array) -> Array:
        return jnp.column_stack([self.error, self.target - fit])
