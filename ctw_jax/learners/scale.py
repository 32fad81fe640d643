"""How a coin bettor turns a gradient into a coin, whose norm must be at most 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select, static
from ctw_jax._numerics.sums import counted
from ctw_jax.contexts.feedback import Feedback

_OUTLIER = 10  # A gradient over this many times the learned scale is an outlier, and is clipped.
# The learned scale fades as this power of the number of gradients. That is quick enough to follow
# gradients that shrink as a model converges, yet ever slower, so that a long run is steady.
_FADING = 4
_WARM_UP = 10  # This many gradients set the scale, and clipping them is not reported.


class FixedScale(Frozen):
    """Divides each gradient by `limit`, after clipping it to that norm."""

    limit: Any

    @property
    def max_grad_norm(self) -> Any:
        return self.limit

    def start(self, dim: int, dtype: np.dtype) -> None:
        return None

    def coin(self, memory: Any, feedback: Feedback) -> tuple[Any, Array, Array]:
        """Returns the next memory, the coin `[dim]`, and whether the gradient was clipped."""
        return memory, scaled_coin(feedback, self.limit), feedback.exceeds(self.limit)


class ScaleEstimate(Frozen):
    """What a `LearnedScale` remembers.

    Attributes:
      scale: the fading maximum of the gradients' norms.
      last_norm: the norm of the last gradient.
      seen: how many gradients there have been that were not zero.
    """

    scale: Array
    last_norm: Array
    seen: Array


class LearnedScale(Frozen):
    """Divides each gradient by a fading maximum of the norms so far. This is "auto".

    An outlier is clipped and only raises the scale by the factor `rise`. As the scale fades, it
    follows gradients that shrink. So no gradient leaves all later coins too small to learn from.
    """

    rise: int = static(default=2)

    max_grad_norm = "auto"

    def start(self, dim: int, dtype: np.dtype) -> ScaleEstimate:
        return ScaleEstimate(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.zeros((), jnp.int32))

    def coin(
        self, estimate: ScaleEstimate, feedback: Feedback
    ) -> tuple[ScaleEstimate, Array, Array]:
        """Returns the next estimate, the coin `[dim]`, and whether the gradient was clipped."""
        informative = feedback.usable & (feedback.length > 0)
        length = jnp.where(informative, feedback.length, 1)
        seen = estimate.seen.astype(length.dtype)
        scale = jnp.where(seen == 0, length, estimate.scale * (1 - _FADING / (seen + 2 * _FADING)))
        # Only the second gradient can tell that the first was an outlier.
        scale = jnp.where(seen == 1, jnp.minimum(scale, _OUTLIER * length), scale)
        outlier = length > _OUTLIER * scale
        scale = jnp.where(outlier, self.rise * scale, jnp.maximum(scale, length))
        # Early on, two long gradients in a row show that those before them were too short.
        pair = jnp.where(seen < _WARM_UP, jnp.minimum(length, estimate.last_norm), 0)
        scale = jnp.maximum(jnp.maximum(scale, pair), jnp.finfo(scale.dtype).tiny)
        estimate = select(
            informative, ScaleEstimate(scale, length, counted(estimate.seen, informative)), estimate
        )
        return estimate, scaled_coin(feedback, scale), informative & outlier & (seen >= _WARM_UP)


def scaled_coin(feedback: Feedback, scale: Array | float) -> Array:
    """The negative gradient over `scale`, clipped to a norm of 1."""
    scale = jnp.asarray(scale, feedback.length.dtype)
    return feedback.descent * (jnp.minimum(feedback.length, scale) / scale)
