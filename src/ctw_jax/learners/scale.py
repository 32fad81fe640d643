"""How a coin bettor turns a gradient into a coin, whose norm must be at most 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax import _checks
from ctw_jax._pytree import Frozen, select
from ctw_jax._round import Outcome
from ctw_jax._tally import counted

_OUTLIER = 10  # a gradient this many times the learned scale is clipped
_FADING = 4  # the learned scale fades as this power of the number of gradients
_WARM_UP = 10  # clipping is not counted while the first gradients set the scale


class FixedScale(Frozen):
    """Divides by `limit`, and clips what is longer."""

    limit: Any

    def start(self, dtype: np.dtype) -> None:
        return None

    def coin(self, memory: None, outcome: Outcome) -> tuple[None, Array, Array]:
        """The next memory, the coin `[dim]`, and whether the gradient was clipped."""
        return None, _coin(outcome, self.limit), outcome.exceeds(self.limit)


class Gauge(Frozen):
    scale: Array
    last_norm: Array
    seen: Array  # gradients that were not zero


class LearnedScale(Frozen):
    """Divides by a fading maximum of the norms so far.

    An outlier is clipped and only doubles the scale, and as the scale fades it follows gradients
    that shrink. So no gradient, however long, leaves all later coins too small to learn from.
    """

    def start(self, dtype: np.dtype) -> Gauge:
        return Gauge(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.zeros((), jnp.int32))

    def coin(self, gauge: Gauge, outcome: Outcome) -> tuple[Gauge, Array, Array]:
        """The next memory, the coin `[dim]`, and whether the gradient was clipped."""
        informative = outcome.usable & (outcome.length > 0)
        length = jnp.where(informative, outcome.length, 1)
        seen = gauge.seen.astype(length.dtype)
        scale = jnp.where(seen == 0, length, gauge.scale * (1 - _FADING / (seen + 2 * _FADING)))
        # Only the second gradient can tell that the first was an outlier.
        scale = jnp.where(seen == 1, jnp.minimum(scale, _OUTLIER * length), scale)
        outlier = length > _OUTLIER * scale
        scale = jnp.where(outlier, 2 * scale, jnp.maximum(scale, length))
        # Early on, two long gradients in a row show that those before them were too short.
        pair = jnp.where(seen < _WARM_UP, jnp.minimum(length, gauge.last_norm), 0)
        scale = jnp.maximum(jnp.maximum(scale, pair), jnp.finfo(scale.dtype).tiny)
        gauge = select(informative, Gauge(scale, length, counted(gauge.seen, informative)), gauge)
        return gauge, _coin(outcome, scale), informative & outlier & (seen >= _WARM_UP)


Scale = FixedScale | LearnedScale


def as_scale(max_grad_norm: ArrayLike | str) -> Scale:
    """Checks a `max_grad_norm` argument."""
    if not isinstance(max_grad_norm, str):
        return FixedScale(_checks.positive("max_grad_norm", max_grad_norm))
    if max_grad_norm != "auto":
        raise ValueError(f'max_grad_norm must be a number or "auto", got {max_grad_norm!r}')
    return LearnedScale()


def _coin(outcome: Outcome, scale: Array | float) -> Array:
    scale = jnp.asarray(scale, outcome.length.dtype)
    return outcome.descent * (jnp.minimum(outcome.length, scale) / scale)
