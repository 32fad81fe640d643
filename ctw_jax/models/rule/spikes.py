"""Whether a regressor's loss lies in rare, large errors, such as those of claims or big orders.

The typical error says nothing of those. Measured against it, each would count for no more than an
ordinary one, and the bettors would win by seeking the median. And a level that is quick enough for
ordinary noise would forget one such target before the next came.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.columns import BODY

_FEWEST = 1.1  # They begin to matter when there have been more than this many.
_OVERDUE = 5  # They begin to cease when none has come for this many times as long as usual.
_LONGEST = 1e30  # The gap between them stops here, or it would overflow once they have ceased.
_UNIT = 0.3  # The errors' unit is at least this share of a spike.
_ENOUGH = 40  # A level covers at least so many of them.


class Spikes(Frozen):
    """A spike is an error that is `BODY` times both of its neighbours. A change has none.

    Attributes:
      last: the sizes of the last two errors, with the latest first.
      roots: the root mean square of the spikes over all rows, and that of all errors.
      mean: the mean size of the spikes over all rows.
      rows: how many rows that is.
      quiet: how many of them have come since the last spike of about the usual size.
    """

    last: Array
    roots: Array
    mean: Array
    rows: Array
    quiet: Array

    @staticmethod
    def start(dtype: np.dtype) -> "Spikes":
        zero, pair = jnp.zeros((), dtype), jnp.zeros(2, dtype)
        return Spikes(pair, pair, zero, zero, zero)

    @property
    def weight(self) -> Array:
        """How far they matter, from 0 to 1. A single one does not, nor do any that ceased."""
        count = ratio(self.rows, self._gap)
        overdue = ratio(self.quiet * count, jnp.maximum(self.rows - self.quiet, 1))
        recurrence = jnp.minimum(count - _FEWEST, 2 - overdue / _OVERDUE)
        return self._dominance * jnp.clip(recurrence, 0, 1)

    @property
    def spacing(self) -> Array:
        """About how many rows there are for each, as far as they matter."""
        return self.weight * self._gap

    def caution(self, error: Array, now: Moment) -> tuple[Array, Array]:
        """Returns the least unit in which to learn an `error`, and its rarity as in `Errors`.

        The first spike must not find the terms quick, so a large error is taken for a possible one.
        """
        ahead = self.add(error, now).add(jnp.zeros_like(error), now)
        is_large = BODY * jnp.abs(error) > ahead._gap * ahead.mean
        spacing = jnp.where(is_large, ahead._dominance * ahead._gap, 0)
        size = jnp.maximum(self.spacing * self.mean, spacing * ahead.mean)
        return _UNIT * size, _ENOUGH * jnp.maximum(self.spacing, spacing)

    def add(self, error: Array, now: Moment) -> "Spikes":
        """Returns them after an `error`, which shows whether the one before it was a spike."""
        size, share = jnp.abs(error), jnp.minimum(now.weight * now.share, 1)
        middle, first = self.last
        spike = jnp.where(middle > BODY * jnp.maximum(first, size), middle, 0)
        roots = jnp.hypot(root(1 - share) * self.roots, root(share) * jnp.stack([spike, middle]))
        mean = self.mean + share * (spike - self.mean)
        quiet = jnp.where(BODY * spike > self._gap * self.mean, 0, self.quiet + now.weight)
        return Spikes(jnp.stack([size, middle]), roots, mean, now.rows, quiet)

    @property
    def _dominance(self) -> Array:
        """From 0 while they make up under half of the loss, to 1 when they make up all of it."""
        return jnp.maximum(2 * ratio(self.roots[0], self.roots[1]) ** 2 - 1, 0)

    @property
    def _gap(self) -> Array:
        return jnp.minimum(ratio(self.roots[0], self.mean), _LONGEST**0.5) ** 2
