"""Each array's gradient scale, and how much a gradient counts for beside it.

The base transformation sees the gradient in units of the scale, so the scale of the loss does not
matter. A gradient's size is its mean magnitude. Arrays here have an entry for each parameter array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import select
from ctw_jax.optim.rate_free.sign_tree import COIN_FADING

OUTLIER = 10.0  # An outlying gradient, payoff or move is over this many times the usual one.
SPIKE = 300.0  # An outlier of over this many times the recent ones is a spike.
MOST_TRUST, DISTRUST = 30.0, 3.0  # These are in doublings of the size at which a spike is cut.
QUIET = 1e-3  # A gradient that is below this share of another is quiet beside it.
FAINT = 1e-5  # One that is below this share of the model's largest may be rounding error.
AUDIBLE = 1 / 300  # Steps shrink with a gradient that is below this share of its scale,
HARMLESS = 0.002  # but are never cut below this share of a weight times the gradient's share.


class GradientScale(NamedTuple):
    """Two fading maxima of the gradient's size. Both are 0 before the first gradient.

    Attributes:
      scale: fades ever more slowly, as one over the number of steps.
      recent: remembers some fifty steps, and stands still while the gradient is quiet.
      quiet_steps: how many steps in a row it has been quiet.
    """

    scale: Array
    recent: Array
    quiet_steps: Array

    def add(self, size: Array, fading: Array, patience: Array) -> "GradientScale":
        """The maxima after a gradient of this `size`, which must not be 0."""
        quiet = size < QUIET * self.recent
        quiet_steps = jnp.where(quiet, self.quiet_steps + 1, 0)
        # Training shrinks a gradient little by little. One that has dropped at once and stays down
        # shows that the loss was rescaled, or that the first batches were outliers.
        anew = (self.scale == 0) | (quiet_steps >= patience)
        scale = jnp.clip(size, (1 - fading) * self.scale, 2 * self.scale)
        recent = jnp.where(quiet, self.recent, jnp.clip(size, COIN_FADING * self.recent, scale))
        return select(
            anew, GradientScale(size, size, 0 * size), GradientScale(scale, recent, quiet_steps)
        )

    def audibility(self, room: Array) -> Array:
        """The share of a full step that the gradients deserve, if a weight is `room` steps large.

        It is below 1 if they have died down beside their scale, as where the loss is close to 0.
        Steps that are tiny beside the weights can do no harm, and need less loudness.
        """
        return jnp.minimum(self.loudness * (1 / AUDIBLE + HARMLESS * room), 1)

    @property
    def is_faint(self) -> Array:
        """Whether each array's gradients are as small beside the others' as rounding error is."""
        return self.scale < FAINT * self.scale.max()

    @property
    def loudness(self) -> Array:
        """The size of the recent gradients, as a share of their scale."""
        return ratio(self.recent, self.scale)


class Spikes(NamedTuple):
    """Tells rare, large targets, which all pull one way, from bad batches, which do not.

    Attributes:
      side: the sign of the last spike along a fixed direction.
      trust: a spike is cut to the size of the recent gradients, doubled this many times.
        It goes below 0 too, so that a few spikes which agree by chance gain nothing.
    """

    side: Array
    trust: Array

    def cut(self, size: Array, side: Array, usual: GradientScale) -> tuple[Array, "Spikes"]:
        """The `size` that a gradient may keep beside the `usual` ones, and what it has shown."""
        limit = jnp.maximum(SPIKE * usual.recent, OUTLIER * usual.scale)
        is_spike = (limit > 0) & (size > limit)
        trust = jnp.where(side == self.side, self.trust + 1, self.trust - DISTRUST)
        trust = jnp.clip(trust, -DISTRUST, MOST_TRUST)
        kept = jnp.minimum(size, jnp.exp2(jnp.maximum(trust, 0)) * usual.recent)
        return select(is_spike, (kept, Spikes(side, trust)), (size, self))
