"""One row of one series: its forecast from what came before, and then what is learned from it.

A row with no target leaves the state exactly as it was. So a forecast for any horizon is just such
a row, with its `gap` set to that horizon.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.forecast.model.backtest import RUNGS, Ladder, Record
from ctw_jax.forecast.model.bands import Bands
from ctw_jax.forecast.model.covariates import Covariates
from ctw_jax.forecast.model.regression import Regression
from ctw_jax.forecast.model.running import Duel
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.model.smoothers import Smoothers

_LABELS = 32  # The covariates take only the first labels, as their cost grows with the square.
_DEMAND_MEMORY = 100  # Whether a series is mostly zero is judged from about this many rows.
_CLEARLY = 1.0  # To beat zero, a forecast's error must be less by this over the root of the rows.


class Series(Frozen):
    """All that has been learned of one series.

    Attributes:
      smoothers: give the forecast at any horizon.
      covariates: add the effect of the other columns, if there are any.
      regression: corrects the forecast one step ahead.
      ladder: has the size of the errors at each horizon.
      record: has the errors that are reported.
      bands: give the intervals or the quantile, if either is asked for.
      zeros: the recent shares of the values that were zero, and of those that were not.
      against_zero: the errors of forecasting zero, and of the model.
      copies: how many more of the repeated times have repeated the target too than have not.
    """

    smoothers: Smoothers
    covariates: Covariates | None
    regression: Regression
    ladder: Ladder
    record: Record
    bands: Bands | None
    zeros: Duel
    against_zero: Duel
    copies: Array

    @classmethod
    def start(cls, setup: Setup) -> "Series":
        """Returns the state before the first row."""
        columns, levels = setup.columns + _LABELS * setup.has_labels, setup.band_levels
        return cls(
            Smoothers.start(setup.seasons, setup.loss == "squared"),
            Covariates.start(setup.seasons, columns) if setup.columns else None,
            Regression.start(setup),
            Ladder.start(),
            Record.start(setup.horizon, setup.seasons),
            Bands.start(levels, setup.depth, setup.tail) if levels else None,
            Duel.start(),
            Duel.start(),
            jnp.zeros(()),
        )


def step(setup: Setup, state: Series, row: Row) -> tuple[Series, Array]:
    """Returns the next state, and the forecast, the last value, and each interval's two ends."""
    known, last = ~jnp.isnan(row.value), state.regression.target.latest[0]
    begun = ~jnp.isnan(last)
    if setup.is_logistic:
        regression, chance = state.regression.step(setup, row, last, known, known)
        return state.replace(regression=regression), jnp.stack(
            [jnp.where(begun, chance, np.nan), last]
        )

    # A row that repeats both the time and the target of the one before has nothing to teach.
    repeat = known & begun & (row.gap == 0)
    learns = known & ~(repeat & (row.value == last))
    value = state.smoothers.tamed(jnp.where(known, row.value, 0))

    bins = [cycle.get(row.clock) for cycle in state.smoothers.cycles]
    smoothed = state.smoothers.forecast(row.gap[None], sum(shape for shape, _ in bins))[0]
    smoothers, gains = state.smoothers.learn(value, row.gap, row.clock, bins, learns)

    centre, blind, covariates = smoothed, jnp.array(False), state.covariates
    if covariates:
        others = jnp.concatenate(
            [row.numbers, *[row.labelled * row.pool(_LABELS)] * setup.has_labels]
        )
        bins = [cycle.get(row.clock) for cycle in covariates.cycles]
        centre += covariates.effect(covariates.surprises(others, bins))
        blind, error = covariates.is_blind(others), jnp.where(begun, value - smoothed, 0)
        covariates = covariates.learn(others, error, row.clock, bins, gains, learns)

    near = begun & (row.gap <= 1) & ~blind
    if state.bands:
        learned = state.bands.learned()
        radii = _radii(state, state.bands, learned, row.gap, near, blind)
    base = centre + setup.tail * radii[0] if setup.tail else centre

    regression, corrected = state.regression.step(setup, row, base, learns, learns & near)
    scored = learns & near & (state.smoothers.count > 1)
    misses = _losses(setup, value - jnp.stack([base, corrected]))
    regression = regression.replace(duel=regression.duel.add(misses, scored))
    blended = base + jnp.where(near, state.regression.duel.share * (corrected - base), 0)
    forecast = _allowed(setup, state, blended)
    forecast = jnp.where((row.gap == 0) & (state.copies > 0), last, forecast)

    new = state.replace(
        smoothers=smoothers,
        covariates=covariates,
        regression=regression,
        zeros=state.zeros.add(jnp.stack([value == 0, value != 0]), learns, _DEMAND_MEMORY),
        against_zero=state.against_zero.add(
            jnp.abs(jnp.stack([value, value - jnp.maximum(blended, 0)])),
            learns & begun,
            _DEMAND_MEMORY,
        ),
        copies=state.copies + jnp.where(repeat, jnp.where(learns, -1, 1), 0),
    )
    new, far_error = _backtest(setup, new, row, value, learns & (row.gap > 0))

    ends = []
    if state.bands:
        error = jnp.where(scored, value - (centre if setup.tail else forecast), np.nan)
        new = new.replace(bands=state.bands.learn(learned, error, far_error))
        for k in range(len(setup.levels)):
            ends += [jnp.maximum(forecast - radii[k], _floor(state)), forecast + radii[k]]
    return new, jnp.where(begun, jnp.stack([forecast, last, *ends]), np.nan)


def _radii(
    state: Series, bands: Bands, learned: Array, gap: Array, near: Array, blind: Array
) -> Array:
    """Returns the radius at each level. Columns that are known take away the part they explain."""
    unit = state.regression.target.step.value
    size, evidence = state.ladder.at(gap, unit)
    nearest = state.ladder.sizes(unit)[0]
    if state.covariates:
        without, with_them = state.covariates.duel.errors
        left = jnp.where(with_them < without, with_them / without, 1)
        helped = jnp.sqrt(jnp.maximum(size**2 - nearest**2, 0) + (left * nearest) ** 2)
        size, nearest = jnp.where(blind, size, helped), left * nearest
    return bands.radii(learned, size, evidence, near, nearest)


def _losses(setup: Setup, errors: Array) -> Array:
    loss = setup.loss_function()
    return jnp.stack([loss(jnp.zeros(()), (jnp.zeros(()), error)) for error in errors])


def _floor(state: Series) -> Array:
    """A series that has never been negative is not forecast below zero."""
    return jnp.where(state.smoothers.least >= 0, 0, -np.inf)


def _allowed(setup: Setup, state: Series, forecasts: Array) -> Array:
    """Applies the floor. The median of mostly-zero demand is zero, unless the model is clearly better."""
    forecasts = jnp.maximum(forecasts, _floor(state))
    if setup.tail or setup.loss == "squared":
        return forecasts
    (zeros, others), (of_zero, of_model) = state.zeros.errors, state.against_zero.errors
    rows = jnp.clip(state.against_zero.count, 1, _DEMAND_MEMORY)
    beaten = of_model < (1 - _CLEARLY / jnp.sqrt(rows)) * of_zero
    return jnp.where((state.smoothers.least == 0) & (zeros >= others) & ~beaten, 0, forecasts)


def _backtest(
    setup: Setup, state: Series, row: Row, value: Array, where: Array
) -> tuple[Series, Array]:
    """Scores the forecasts that were made for this row, and notes new ones from the `state` after it."""
    smoothers, steps = state.smoothers, np.r_[RUNGS, setup.horizon].astype(float)
    seasonal = sum(cycle.at(row.clock + steps) for cycle in smoothers.cycles)
    forecasts = _allowed(setup, state, smoothers.forecast(steps, seasonal))
    ladder, far_error = state.ladder.score(value, smoothers.age, where)
    notes = where & (smoothers.count > 1)
    ladder = ladder.note(smoothers.age, forecasts[:-1], state.regression.target.step.value, notes)
    record = state.record.step(row.value, smoothers.age, row.clock, forecasts[-1], notes)
    return state.replace(ladder=ladder, record=record), far_error
