"""The state of `rate_free`. Its fields and the order of its table's rows are a stored format."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim import devices
from ctw_jax.optim.rate_free.gradient_scale import GradientScale, Spikes
from ctw_jax.optim.rate_free.rate_floor import Gains
from ctw_jax.optim.rate_free.rates import Rates
from ctw_jax.optim.rate_free.sign_tree import SignTree


class Statistics(NamedTuple):
    """All that is kept for each parameter array. The state holds it packed into one table.

    Attributes:
      square: the mean square of the base's direction, by which that is brought to the rate.
      unit: the base's step for a gradient of 1, with its sign. It is 0 until there is a gradient.
      checksum: as measured at the last gradient.
      displacement: as last measured.
    """

    rates: Rates
    gradient: GradientScale
    square: Array
    unit: Array
    checksum: Array
    displacement: Array
    tree: SignTree
    gains: Gains
    spikes: Spikes


# The rows of each statistic in the table. The others are ignored, as stored states may have any
# values there. There are 72, so that a rule which shards every first axis in 8 applies to it too.
ROWS = 72
LAYOUT = Statistics._make(
    (
        Rates._make((0, 1, 4, 8, 10)),
        GradientScale._make((11, 70, 71)),
        *(13, 15, 16, 18),
        SignTree._make((slice(19, 35), slice(35, 51), slice(51, 66), 66, 67, 68, 69)),
        Gains._make((2, 3, 5, 6)),
        Spikes._make((9, 12)),
    )
)
# Where this row lacks this number, the table is older than the statistics of `MARKED`.
MARKED = ("gains", "spikes")
MARK_ROW, MARK = 7, -0.109375


class RateFreeState(NamedTuple):
    """The state of `ctw_adam`, of `ctw_soap` and of `rate_free`.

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

    def restored(self, arrays: PyTree) -> "RateFreeState":
        """Opens a stored state of the same optimizer, in whichever form a release stored it.

        `load` does this by itself. With Orbax, restore the arrays with no target, and pass them to
        this method of a fresh state.

        Args:
          arrays: the stored arrays of this state, nested as Orbax gives them.

        Returns:
          The state that they hold.

        Raises:
          ValueError: if they are not those of a state like this one.
        """
        from ctw_jax import upgrades

        return upgrades.opened(self, arrays)


def read_table(state: RateFreeState) -> Statistics:
    """The statistics that the state's table holds."""
    table = devices.whole_table(state.table, ROWS, replicated=state.count)
    statistics = jax.tree.map(lambda rows: table[rows], LAYOUT)
    marked = {name: getattr(statistics, name) for name in MARKED}
    marked = jax.tree.map(lambda row: jnp.where(table[MARK_ROW] == MARK, row, 0), marked)
    return statistics._replace(**marked)


def write_table(state: RateFreeState, statistics: Statistics) -> RateFreeState:
    """The state with `statistics` in its table."""
    rows = [jnp.zeros_like(statistics.unit)] * ROWS
    rows[MARK_ROW] += MARK
    for place, values in zip(jax.tree.leaves(LAYOUT), jax.tree.leaves(statistics), strict=True):
        rows[place] = values
    table = jnp.stack(rows)
    return state._replace(table=devices.own_rows(table, state.table, replicated=state.count))
