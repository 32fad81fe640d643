"""The state of `rate_free`. Its fields and the order of its table's rows are a stored format."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim import devices
from ctw_jax.optim.rate_free.gradient_scale import GradientScale
from ctw_jax.optim.rate_free.rates import FadingMean, Rates
from ctw_jax.optim.rate_free.sign_tree import CONTEXTS, Tree


class Direction(NamedTuple):
    """What is known about the steps that the base transformation proposes.

    Attributes:
      square: their mean square, by which they are brought to the learned rate.
      unit: the step for a gradient of 1, with its sign. It is 0 until there has been a gradient.
    """

    square: FadingMean
    unit: Array


class Whereabouts(NamedTuple):
    """Enough about an array's place to tell whether it has since stood still or jumped.

    Attributes:
      checksum: a hash of the weights' bits.
      size: the mean magnitude of the weights.
      travel: the root mean square of their distance from their running mean.
    """

    checksum: Array
    size: Array
    travel: Array


class Statistics(NamedTuple):
    """All that is kept for each parameter array. The state holds it packed into one table."""

    rates: Rates
    gradient: GradientScale
    direction: Direction
    whereabouts: Whereabouts
    tree: Tree


_MEAN = FadingMean._make((1, 1))
# The number of rows that each statistic takes in the table.
LAYOUT = Statistics(
    Rates._make((1, 1, 1, 1, _MEAN, _MEAN, 1, 1, 1)),
    GradientScale._make((1, 1)),
    Direction._make((_MEAN, 1)),
    Whereabouts._make((1, 1, 1)),
    Tree._make((CONTEXTS, CONTEXTS, CONTEXTS - 1, 1, 1, 1, 1)),
)
# Two rows are spare. They make a multiple of 8, so that a rule which shards the first axis of
# every array in the state can be applied to the table too.
ROWS = 72


class RateFreeState(NamedTuple):
    """The state of `ctw_adam` and of `rate_free`.

    Attributes:
      count: the number of steps.
      skipped: how many gradient values were NaN or inf, and were taken as 0.
      base: the state of the base transformation.
      mean: the running mean of the parameters.
      history: one byte for each coordinate, with the recent signs of its gradient.
      table: a column of statistics for each parameter array. Read the rates through `rates`.
    """

    count: Array  # type: ignore[assignment]  # This is optax's name, though tuple has a method.
    skipped: Array
    base: optax.OptState
    mean: PyTree
    history: PyTree
    table: Array

    @property
    def kind(self) -> str:
        """The name by which a checkpoint knows this state."""
        return "rate_free"

    @property
    def rates(self) -> PyTree:
        """The learned rates, as a pytree like the parameters with one number for each array.

        A rate is the root mean square of the array's steps along the base's direction, before
        `schedule` scales them. It is 0 until the first update.
        """
        rates = jnp.unstack(self.table[..., 0, :], axis=-1) if self.table.size else ()
        return jax.tree.unflatten(jax.tree.structure(self.mean), rates)


def read_table(state: RateFreeState) -> Statistics:
    """The statistics that the state's table holds."""
    table = devices.whole_table(state.table, ROWS, replicated=state.count)
    heights, structure = jax.tree.flatten(LAYOUT)
    *blocks, _spare = jnp.split(table, np.cumsum(heights))
    return jax.tree.unflatten(
        structure, [block[0] if len(block) == 1 else block for block in blocks]
    )


def write_table(state: RateFreeState, statistics: Statistics) -> RateFreeState:
    """The state with `statistics` in its table."""
    table = jnp.vstack(jax.tree.leaves(statistics))
    table = jnp.pad(table, ((0, ROWS - len(table)), (0, 0)))
    return state._replace(table=devices.own_rows(table, state.table, replicated=state.count))
