"""The stages that a row goes through. Each is the step of a scan over the rows of one series.

    smooth    the forecast at any horizon, from the series' past and its almanac
    adjust    adds the effect of the row's other columns
    correct   lets the coin bettors correct it one step ahead
    bound     gives the intervals, from the past errors at each horizon

The almanac's effect is taken out of the target before the smoothers see it. So every later stage
works on a series without its special days, and the effect is added back last.

No stage lets a row's target change that row's forecast, and a row with no target leaves every state
as it was. So a forecast for any horizon is just such a row, with its `gap` set to that horizon.
The stages are separate scans because one large loop takes several times as long to compile.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax._xla.fusion import once
from ctw_jax.forecast.model.almanac import DAYS, Almanac
from ctw_jax.forecast.model.backtest import RUNGS, Ladder, Record
from ctw_jax.forecast.model.bands import Bands
from ctw_jax.forecast.model.covariates import Covariates
from ctw_jax.forecast.model.demand import Demand
from ctw_jax.forecast.model.doubt import Doubt
from ctw_jax.forecast.model.regression import Regression
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.model.smoothers import Gains, Smoothers, Use

_LABELS = 32  # The covariates take only the first categories, as their cost grows with the square.


class Series(Frozen):
    """All that has been learned of one series. A part that the setup does not need is None."""

    smoothers: Smoothers
    covariates: Covariates | None
    regression: Regression
    demand: Demand
    ladder: Ladder
    record: Record | None
    bands: Bands | None
    doubt: Doubt
    almanac: Almanac | None = None

    @classmethod
    def start(cls, setup: Setup) -> "Series":
        """Returns the state before the first row."""
        columns, levels = setup.columns + _LABELS * setup.has_labels, setup.band_levels
        flags = columns + setup.columns + 1
        kinds = _kinds(setup.has_dates, flags * setup.has_flags)
        return cls(
            Smoothers.start(setup.seasons, setup.loss == "squared"),
            Covariates.start(setup.seasons, columns) if setup.columns else None,
            Regression.start(setup),
            Demand.start(),
            Ladder.start(),
            Record.start(setup.horizon, setup.seasons) if setup.horizon else None,
            Bands.start(levels, setup.depth, setup.tail) if levels else None,
            Doubt.start(setup.seasons, flags),
            Almanac.start(kinds) if kinds else None,
        )

    def respaced(self, fresh: "Series", clock: Array) -> "Series":
        """Returns the state for the seasons of `fresh`. What counts steps starts from `clock`."""
        last, new = self.regression.target.latest[0], fresh.smoothers
        bins, known = [cycle.get(clock) for cycle in new.cycles], ~jnp.isnan(last)
        new, _ = new.learn(
            jnp.where(known, last, 0), jnp.ones(()), clock, bins, Use(known, known, ~known)
        )
        return self.replace(
            smoothers=new.replace(least=jnp.minimum(new.least, self.smoothers.least)),
            covariates=self.covariates and self.covariates.replace(cycles=fresh.covariates.cycles),  # type: ignore[union-attr]
            ladder=fresh.ladder,
            record=fresh.record,
            doubt=fresh.doubt.replace(last=last),
        )


class Draft(Frozen):
    """What the stages have made of a row so far.

    Attributes:
      forecast: the row's forecast, without the `effect`.
      effect: what the almanac adds.
      last: the last target before it, or NaN.
      closed: whether a flag makes the forecast 0, whatever the stages say.
      doubt: 1 if the target was set aside, or a half if it was odd but has been learned from.
      spread: the usual error at this place in the first season, over the mean error.
      floor: the least that a forecast may be.
      near: whether the row is at most one step ahead, and has its other columns.
      explained: the share of the error that the other columns have explained of late.
      blind: whether the row lacks all of those columns.
      actual: the target.
      value: the target less the effect, with an outlier cut back, or 0 if there is none.
      learns: whether the row has anything to teach.
      gap: as in `Row`.
      clock: as in `Row`.
      count: how many values the series has after the row.
      age: how many steps those span.
      step: the typical change of the series before the row.
      gains: how the smoothers shared out the row's error.
      ahead: their forecasts after the row, for each of the `RUNGS` and then for the horizon.
    """

    forecast: Array
    effect: Array
    last: Array
    closed: Array
    doubt: Array
    spread: Array
    floor: Array
    near: Array
    explained: Array
    blind: Array
    actual: Array
    value: Array
    learns: Array
    gap: Array
    clock: Array
    count: Array
    age: Array
    step: Array
    gains: Gains
    ahead: Array


# This takes a stage, its options, its state and its rows, and returns the next state and outputs.
Scan = Callable[[Callable[..., Any], Any, Any, Any], tuple[Any, Any]]


def play(scan: Scan, setup: Setup, state: Series, rows: Row) -> tuple[Series, tuple[Any, ...]]:
    """Takes rows through the stages. Returns the next state, the drafts and the intervals' radii.

    Each stage gets only the options that it reads, so that setups can share its compiled program.
    """
    own = setup.horizon, setup.has_labels, setup.has_flags
    past = state.smoothers, state.doubt, state.almanac
    (smoothers, doubt, almanac), drafts = scan(smooth, own, past, rows)
    covariates, radii = state.covariates, None
    if covariates:
        covariates, drafts = scan(adjust, setup.has_labels, covariates, (rows, drafts))
    spread = state.ladder, state.record, state.bands
    if setup.tail:  # A quantile is one end of an interval, which the bettors then correct.
        spread, (drafts, _) = scan(bound, None, spread, drafts)
    options = dataclasses.replace(
        setup, levels=(), horizon=None, seasons=(), has_dates=False, has_flags=False
    )
    correction = state.regression, state.demand
    (regression, demand), drafts = scan(correct, options, correction, (rows, drafts))
    if not setup.tail:
        spread, (drafts, radii) = scan(bound, None, spread, drafts)
    state = Series(smoothers, covariates, regression, demand, *spread, doubt, almanac)
    return state, (drafts, radii)


Past = tuple[Smoothers, Doubt, Almanac | None]


def smooth(options: tuple[int | None, bool, bool], state: Past, row: Row) -> tuple[Past, Draft]:
    """Makes the first draft."""
    horizon, has_labels, has_flags = options
    old, doubt, almanac = state
    flags, actual = row.flags(_LABELS * has_labels), jnp.nan_to_num(row.value)
    # A row that repeats both the time and the target of the one before has nothing to teach.
    learns = ~jnp.isnan(row.value) & ~((row.gap == 0) & (actual == doubt.last))
    # Zeros at the start come before a launch, so the smoothers begin with the first other value.
    begun, closed = old.count > 0, doubt.closes(flags)
    gap = jnp.where(begun, row.gap + doubt.waited, 1)
    learns, closed, gap = once((learns, closed, gap), row.gap)
    bins, notes = ([cycle.get(row.clock) for cycle in own.cycles] for own in (old, doubt))
    seasonal = old.seasonal(row.clock, (shape for shape, _ in bins))
    plain = old.forecast(gap[None], seasonal)[0]

    effect, usual = jnp.zeros(()), actual
    if almanac:
        days = [] if row.dates is None else [row.dates]
        days += [doubt.rarest(flags)[None]] * has_flags
        kinds = _kinds(row.dates is not None, len(flags) * has_flags)
        entries = almanac.look_up(kinds, jnp.concatenate(days))
        is_news = learns & begun & (row.gap > 0)
        almanac, explained = almanac.learn(entries, actual - plain, doubt.typical, is_news)
        effect, explained = once((entries.effects().sum(), explained), row.gap)
        # Taking an effect out must not make a positive series look negative.
        usual = jnp.maximum(actual - explained, jnp.minimum(actual, old.least))

    surprise, shut = once(usual - plain, row.gap), closed & (actual == 0)
    allowed = doubt.allowed(surprise, notes, flags, old.way_back(gap, row.clock, bins))
    verdict = once(doubt.judge(surprise, shut, row.gap, old.mean_change, allowed), row.gap)
    value = jnp.where(verdict.bounded, usual, old.tamed(usual))
    believed = learns & ~verdict.aside & (begun | (actual != 0))
    # In its first turn a season cannot know what is odd, and takes down even a doubted value.
    is_new = bins[0][1] == 0 if bins else jnp.array(False)
    sketched = learns & is_new & (verdict.run > 0)
    use = Use(believed, (believed | sketched) & ~verdict.settles, verdict.settles)
    value, use = once((value, use), row.gap)
    new, gains = old.learn(value, gap, row.clock, bins, use)
    counts = learns & begun
    noted = doubt.noted(row.clock, notes, surprise, verdict.error, counts & ~shut, ~is_new)
    rest = noted.replace(cycles=())
    after = select(counts, rest.learn(actual, surprise, row.gap, verdict, flags), rest)
    after = after.replace(cycles=noted.cycles, last=jnp.where(learns, actual, doubt.last))

    steps = np.r_[RUNGS, horizon or 1].astype(float)
    clocks = row.clock + steps
    ahead = new.forecast(steps, new.seasonal(clocks, (cycle.at(clocks) for cycle in new.cycles)))
    # A series that has never been negative is not forecast below zero.
    floor, next_floor = (
        jnp.where(jnp.fmin(own.least, seen.last) >= 0, 0.0, -np.inf)
        for own, seen in ((old, doubt), (new, after))
    )
    odd = learns & ((verdict.run > 0) | verdict.low)
    return (new, after, almanac), Draft(
        forecast=jnp.where(jnp.isnan(doubt.last), value, plain + doubt.shift),
        effect=effect,
        last=doubt.last,
        closed=closed,
        doubt=jnp.where(odd, jnp.where(verdict.aside & ~is_new, 1, 0.5), 0).astype(float),
        spread=doubt.spread(notes),
        floor=floor.astype(float),
        near=begun & (row.gap <= 1),
        explained=jnp.zeros(()),
        blind=jnp.array(False),
        actual=row.value,
        value=value,
        learns=learns & ~(shut & verdict.aside),
        gap=row.gap,
        clock=row.clock,
        count=new.count,
        age=new.age + after.waited,
        step=old.mean_change,
        gains=jax.tree.map(lambda gain: jnp.where(believed, gain, 0), gains),
        ahead=jnp.maximum(ahead + after.shift, next_floor),
    )


def adjust(
    has_labels: bool, old: Covariates, inputs: tuple[Row, Draft]
) -> tuple[Covariates, Draft]:
    """Adds the effect of the other columns."""
    row, draft = inputs
    values = jnp.concatenate([row.numbers, *[row.labelled * row.pool(_LABELS)] * has_labels])
    bins, blind = [cycle.get(row.clock) for cycle in old.cycles], old.is_blind(values)
    new = old.learn(
        values, draft.value - draft.forecast, row.clock, bins, draft.gains, draft.learns
    )
    forecast = draft.forecast + old.effect(old.surprises(values, bins))
    foreseen = jnp.abs(draft.value - forecast) < jnp.abs(draft.value - draft.forecast) / 2
    return new, draft.replace(
        forecast=forecast,
        doubt=jnp.where(foreseen, 0, draft.doubt),
        near=draft.near & ~blind,
        blind=blind,
        explained=old.explained,
    )


def correct(
    setup: Setup, state: tuple[Regression, Demand], inputs: tuple[Row, Draft]
) -> tuple[tuple[Regression, Demand], Draft]:
    """Blends in the bettors' forecast, as far as it has done better, and applies the limits."""
    (old, demand), (row, draft) = state, inputs
    if setup.is_logistic:
        known = ~jnp.isnan(row.value)
        new, chance = old.step(setup, row, draft.last, known, known)
        return (new, demand), draft.replace(forecast=chance, closed=jnp.array(False))
    tracks = draft.learns & (draft.count > 0)
    usual = row.replace(value=row.value - draft.effect)
    new, corrected = old.step(setup, usual, draft.forecast, tracks, tracks & draft.near)
    zero, loss = jnp.zeros(()), setup.loss_function()
    losses = jnp.stack(
        [loss(zero, (zero, draft.value - own)) for own in (draft.forecast, corrected)]
    )
    new = new.replace(duel=old.duel.add(losses, _is_scored(draft)))
    change = jnp.where(draft.near, old.duel.share * (corrected - draft.forecast), 0)
    forecast = draft.forecast + change
    if setup.loss == "absolute":
        forecast += jnp.where(draft.near, old.centring, 0)
        side = jnp.sign(draft.value - jnp.maximum(forecast, draft.floor))
        new = new.replace(lean=old.lean + jnp.where(_is_scored(draft), side, 0))
    forecast = jnp.maximum(forecast, draft.floor)

    repeat = ~jnp.isnan(row.value + draft.last) & (row.gap == 0)
    after, ahead = demand.add(draft.value, forecast, draft.learns, repeat), draft.ahead
    if not setup.tail and setup.loss != "squared":
        forecast = jnp.where(demand.is_mostly_zero & (draft.floor == 0), 0, forecast)
        ahead = jnp.where(after.is_mostly_zero & (draft.floor == 0), 0, ahead)
    forecast = jnp.where((row.gap == 0) & (demand.copies > 0), draft.last - draft.effect, forecast)
    return (new, after), draft.replace(forecast=forecast, ahead=ahead)


Spread = tuple[Ladder, Record | None, Bands | None]


def bound(_: None, state: Spread, draft: Draft) -> tuple[Spread, tuple[Draft, Array | None]]:
    """Gives the radius of each interval, and scores the forecasts that were made for this row."""
    old, record, bands = state
    moves_on = draft.learns & (draft.gap > 0)
    notes, radii = moves_on & (draft.count > 1), None
    ladder, far_error = old.score(draft.value, draft.age, moves_on)
    ladder = ladder.note(draft.age, draft.ahead[:-1], draft.step, notes)
    if record:
        record = record.step(
            draft.actual, draft.effect, draft.age, draft.clock, draft.ahead[-1], notes
        )
    if bands:
        size, evidence = old.at(draft.gap, draft.step)
        nearest = old.sizes(draft.step)[0]
        # Columns that are known take the part that they explain out of the error.
        left = (1 - draft.explained) * nearest
        helped = jnp.sqrt(jnp.maximum(size**2 - nearest**2, 0) + left**2)
        learned = bands.learned()
        radii = draft.spread * bands.radii(
            learned, jnp.where(draft.blind, size, helped), evidence, draft.near, left
        )
        near_error = jnp.where(_is_scored(draft), draft.value - draft.forecast, np.nan)
        draft = draft.replace(forecast=draft.forecast + bands.tail * radii[0])
        bands = bands.learn(learned, near_error / draft.spread, far_error / draft.spread)
    return (ladder, record, bands), (draft, radii)


def _kinds(has_dates: bool, flags: int) -> tuple[int, ...]:
    """How many days each kind in the almanac has. Each of the `flags` counts as a day."""
    return DAYS * has_dates + (flags,) * bool(flags)


def _is_scored(draft: Draft) -> Array:
    """The forecast of the second value is only the first value, so its error says little."""
    return draft.learns & draft.near & (draft.count > 2)
