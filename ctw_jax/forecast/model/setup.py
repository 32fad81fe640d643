"""What fixes the shapes of the model's arrays, and the form in which it takes a row."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.forecast.options import loss_function, quantile_of
from ctw_jax.losses import Loss
from ctw_jax.tables.time import Season

SIDE_STATES = 512  # The table is allocated in advance, and has room for the 366 days of a year.
POOL = 64  # All text columns together get this many features, one for each category.
HOURS, WEEKDAYS = 24, 7


@dataclasses.dataclass(frozen=True)
class Setup:
    """The options that a compiled model is made for.

    Attributes:
      lags: as in `Forecaster`.
      depth: as in `Forecaster`.
      loss: as in `Forecaster`.
      levels: the share of the truth that each interval should hold, in rising order.
      horizon: the number of steps ahead at which the past error is reported, if any.
      seasons: at most two seasons, the shorter first.
      columns: the number of other columns.
      has_labels: whether any of those may hold categories.
      has_calendar: whether the hour and the weekday are features.
      has_side: whether there is a side column.
      has_dates: whether the almanac has the days of the month and of the year.
      has_flags: whether it has the rare flags among the other columns.
    """

    lags: tuple[int, ...]
    depth: int
    loss: str
    levels: tuple[float, ...]
    horizon: int | None
    seasons: tuple[Season, ...]
    columns: int
    has_labels: bool
    has_calendar: bool
    has_side: bool
    has_dates: bool = False
    has_flags: bool = False

    @property
    def is_logistic(self) -> bool:
        return self.loss == "logistic"

    @property
    def tail(self) -> int:
        """It is 1 or -1 if the forecast is a quantile above or below the median, and else 0."""
        quantile = quantile_of(self.loss) or 0.5
        return (quantile > 0.5) - (quantile < 0.5)

    @property
    def band_levels(self) -> tuple[float, ...]:
        """The levels of the intervals to learn. A quantile is one end of an interval."""
        return (abs(2 * (quantile_of(self.loss) or 0.5) - 1),) if self.tail else self.levels

    def loss_function(self) -> Loss:
        """Returns the loss that `loss` names."""
        return loss_function(self.loss)


class Row(Frozen):
    """One row of a series, or many along leading axes. All are floats, and NaN is a missing one.

    Attributes:
      value: the target.
      gap: the steps since the last row that had a target.
      clock: the tick that places the row in the seasons.
      numbers: the value of each other column that holds numbers, or None if there are no columns.
      labels: the place in the pool of each other column's category. It is -1 if there is none, and
        `POOL` for one that has no place.
      labelled: 1 if the row's categories are known, and otherwise NaN.
      hour: the hour of the day.
      weekday: the day of the week.
      side: the state of the side column.
      dates: the row's day of each kind in the almanac's `DAYS`, or None if the model has no dates.
    """

    value: Array
    gap: Array
    clock: Array
    numbers: Array
    labels: Array
    labelled: Array
    hour: Array
    weekday: Array
    side: Array
    dates: Any = None

    def flags(self, labels: int) -> Array:
        """Marks each column that is 0, each that is set, the first `labels`, and then any row."""
        if self.numbers is None:
            return jnp.ones(1)
        is_set = (jnp.abs(self.numbers) > 0) | (self.labels >= 0)
        marks = self.numbers == 0, is_set, *[self.pool(labels)] * bool(labels)
        return jnp.concatenate([*marks, jnp.ones(1)])

    def pool(self, size: int) -> Array:
        """Returns 1 for each of the first `size` categories that the row has, and else 0."""
        return jnp.sum(self.labels[:, None] == jnp.arange(size)[None], axis=0).astype(float)
