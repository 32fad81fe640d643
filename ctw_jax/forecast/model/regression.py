"""The coin bettors, which correct the forecast one step ahead.

They learn a linear model of what the smoothers miss, in the context of the signs of their own last
errors. Its features are a bias, the target's change at each lag, its level, the level and change of
each other column, the categories, the calendar, and last the change that the smoothers foresee.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ctw_jax as cj
from ctw_jax._numerics.flattening import norm
from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.forecast.model.running import Duel, Track, in_units
from ctw_jax.forecast.model.setup import HOURS, POOL, SIDE_STATES, WEEKDAYS, Row, Setup

# Features are clipped to these many typical sizes, so that an outlier cannot wreck a forecast.
_CHANGE_LIMIT, _LEVEL_LIMIT = 25.0, 5.0
# The learner does best when all features have like sizes on average. A number is in units of its
# spread and is there in every row. A category is there in few rows, so it is made larger.
_NUMBER_SIZE, _LABEL_SIZE, _CALENDAR_SIZE = 0.4, 2.0, 4.0
_SWING_SPANS = 4, 500  # The recent changes are compared with the usual ones over these many rows.
_STEADY = 1000  # The centring moves as slowly at first as after this many rows.
_CALM = 0.5  # This many typical changes are added to both, so that no effect fades away.


def learner(setup: Setup) -> cj.Learner:
    """Makes a forest on the signs of the first two features' gradients.

    With a side column, it adds a KT bettor that has a state for each of that column's values.
    """
    quantizers = [cj.axis_quantizer(0), cj.axis_quantizer(1)]
    members = [cj.forest(setup.depth, quantizers, max_grad_norm="auto")]
    if setup.has_side:
        members.append(cj.kt(cj.given(SIDE_STATES), max_grad_norm="auto"))
    return cj.addition(members)


def bet(
    setup: Setup, state: cj.State, row: Row, example: tuple[Array, Array], learns: Array
) -> tuple[cj.State, Array]:
    """Returns the learner's state after an example, and its output for the example's features."""
    bettors, side, x = learner(setup), row.side if setup.has_side else None, example[0]
    weights = bettors.predict(state, side)
    # Over the norm of x, every row gives a coin of full size. That depends on x alone, so the best
    # forecast for each x stays what it was.
    grad = jax.grad(setup.loss_function())(weights, example) / norm(x)
    return bettors.update(state, grad, side, where=learns), jnp.sum(weights * x)


def width(setup: Setup) -> int:
    """Returns the number of features."""
    fixed = POOL * setup.has_labels + (HOURS + WEEKDAYS) * setup.has_calendar
    return 3 + len(setup.lags) + 2 * setup.columns + fixed


class Regression(Frozen):
    """The state of the correction.

    Attributes:
      target: the running statistics of the target.
      columns: those of the other columns, or None if there are none.
      bettors: the learner's state.
      trust: 1 if it corrects the smoothers' forecast, and 0 if it corrects the last value.
      swings: the mean size of the target's last few changes, and that of many, in typical changes.
      lean: how many more of the final forecasts were too low than too high.
      duel: the errors without the correction and with it.
    """

    target: Track
    columns: Track | None
    bettors: cj.State
    trust: Array
    swings: Array
    lean: Array
    duel: Duel

    @classmethod
    def start(cls, setup: Setup) -> "Regression":
        """Returns the state before the first row."""
        target = Track.start(max([1, *setup.lags]) + 1)
        columns = Track.start(2, (setup.columns,)) if setup.columns else None
        bettors = learner(setup).init(jnp.zeros(width(setup)))
        return cls(target, columns, bettors, jnp.ones(()), jnp.ones(2), jnp.zeros(()), Duel.start())

    @property
    def centring(self) -> Array:
        """A small offset that keeps the forecast at the median, where skewed errors pull it off."""
        return self.lean * self.duel.errors.min() / (3 * jnp.sqrt(self.duel.count + _STEADY))

    def step(
        self, setup: Setup, row: Row, smoothed: Array, tracks: Array, learns: Array
    ) -> tuple["Regression", Array]:
        """Returns the next state, and the corrected forecast, which does not depend on the target.

        Args:
          setup: the model's options.
          row: the row.
          smoothed: the forecast to correct.
          tracks: whether the row goes into the running statistics.
          learns: whether the bettors learn from it.
        """
        target = self.target.waited(jnp.maximum(row.gap - 1, 0))
        last, unit = target.latest[0], target.step.value
        base = last + self.trust * (smoothed - last)
        x = self._features(setup, row, target, smoothed)
        y = (
            row.value
            if setup.is_logistic
            else (row.value - base) / jnp.where(unit > 0, unit, jnp.nan)
        )
        state, output = bet(setup, self.bettors, row, (x, y), learns & ~jnp.isnan(y))
        forecast = jax.nn.sigmoid(output) if setup.is_logistic else base + unit * output

        tracked = target.add(row.value), self.columns and self.columns.add(row.numbers)
        change = jnp.abs(in_units(row.value - last, target.step, _CHANGE_LIMIT))
        swings = self.swings + (change - self.swings) / np.array(_SWING_SPANS, float)
        old = self.target, self.columns, self.swings
        target, columns, swings = select(tracks, (*tracked, swings), old)
        return self.replace(target=target, columns=columns, bettors=state, swings=swings), forecast

    def _features(self, setup: Setup, row: Row, target: Track, smoothed: Array) -> Array:
        past = target.latest
        if setup.is_logistic:
            own = [jnp.where(jnp.isnan(past[k - 1]), 0, 2 * past[k - 1] - 1) for k in setup.lags]
        else:
            own = [in_units(past[k - 1] - past[k], target.step, _CHANGE_LIMIT) for k in setup.lags]
        level = in_units(past[0] - target.mean.value, target.spread, _LEVEL_LIMIT)
        blocks = [level[None]]
        if track := self.columns:
            now = track.filled(row.numbers)
            levels = in_units(now - track.mean.value, track.spread, _LEVEL_LIMIT)
            changes = in_units(now - track.latest[0], track.step, _LEVEL_LIMIT)
            blocks.append(_NUMBER_SIZE * jnp.stack([levels, changes], axis=1).ravel())
        if setup.has_labels:
            blocks.append(_LABEL_SIZE * row.pool(POOL))
        if setup.has_calendar:
            hour, weekday = jnp.arange(HOURS) == row.hour, jnp.arange(WEEKDAYS) == row.weekday
            blocks.append(_CALENDAR_SIZE * jnp.concatenate([hour, weekday]))
        foreseen = in_units(smoothed - past[0], target.step, _CHANGE_LIMIT)
        # Effects are larger while the series swings widely. The changes grow with that already.
        swing = 1.0 if setup.is_logistic else (self.swings[0] + _CALM) / (self.swings[1] + _CALM)
        first = jnp.stack([swing * jnp.ones(()), *own])
        return jnp.concatenate([first, swing * jnp.concatenate(blocks), foreseen[None]])
