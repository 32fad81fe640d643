"""Each array's gradient scale, which shields the rest of `rate_free` from wild and tiny gradients.

The scale is a slowly fading maximum of the gradient's size, its mean absolute value. The base
transformation sees the gradient in units of the scale, so the scale of the loss does not matter.
Every array here has one entry for each parameter array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

FADING = 0.999  # The scale remembers a gradient for about a thousand steps.
CLIP = 10.0  # A gradient is cut back to this many times the scale.
MOST_GROWTH = 2.0  # One wild batch can at most double the scale.
QUIET = 0.01  # A gradient below this share of the scale is quiet.
# The scale falls quickly only after a run of quiet steps, or rare large gradients would be cut
# back every time. The run must be this long, plus a tenth of the array's age, up to a limit.
LEAST_PATIENCE, MOST_PATIENCE = 50.0, 500.0
FALL = 0.5  # It then halves at each step,
RESTING_PLACE = 3 * QUIET  # until the gradient is this share of it and so no longer quiet.
FALLEN = 0.9  # A step that leaves less than this share of the scale cannot be mere fading.


class GradientScale(NamedTuple):
    """The scale, which is 0 before the first gradient, and the number of quiet steps in a row."""

    scale: Array
    quiet_steps: Array


def update(old: GradientScale, size: Array, age: Array) -> tuple[GradientScale, Array]:
    """The next scale, and the size of the gradient in its units once it has been clipped.

    A size of 0 says that the array had no gradient, and changes nothing.
    """
    scale = jnp.where(old.scale > 0, old.scale, size)
    # Only the second gradient can show that the first was a wild one.
    scale = jnp.where(age < 1, jnp.minimum(scale, CLIP * size), scale)
    quiet_steps = jnp.where(size < QUIET * scale, old.quiet_steps + 1, 0)
    patience = jnp.minimum(LEAST_PATIENCE + age / 10, MOST_PATIENCE)
    clipped = jnp.minimum(size, CLIP * scale)
    scale = jnp.where(
        quiet_steps > patience,
        jnp.maximum(size / RESTING_PLACE, FALL * scale),
        jnp.clip(size, FADING * scale, MOST_GROWTH * scale),
    )
    present = size > 0
    new = GradientScale(
        jnp.where(present, scale, old.scale), jnp.where(present, quiet_steps, old.quiet_steps)
    )
    return new, jnp.where(present, clipped / scale, 0)


def has_fallen(old: GradientScale, new: GradientScale) -> Array:
    """Whether the scale has just dropped to meet a much smaller gradient, and not only faded."""
    return new.scale < FALLEN * old.scale


def is_surge(old: GradientScale, size: Array) -> Array:
    """Whether a gradient of this size is so far above the scale that it is clipped."""
    return size > CLIP * old.scale
