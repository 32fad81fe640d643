"""A batch of rows whose targets came together, such as a day's.

The autoregression and the line's rate bet on recency. If they were paid row by row, they would win
on predictions that had the targets of the rows just before, and no such prediction was ever served.
So they are paid first, on what the state before the batch predicts. Then all parts learn the rows
in a mixed order, while the autoregression's weights stand still and the line's rate has a ceiling.

The trees follow a level quickly too, so forty frauds in a batch of their own would lift all scores.
So the errors of the sign that prevails in a batch are scaled down for them, until only a fixed
share of the batch's total error is left. As all batches have the same share, it causes no bias.

If the frauds keep coming apart from the rest, even that would swing all scores up and down. The
model is then wary, as `rule/sorting.py` describes.

The rows of a batch may share a shock that no feature foretells, such as a day's weather.
The size of the errors and the quantiles are learned without it, and the quantiles are served wider
by as much as such shocks have been.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import select
from ctw_jax.models.room import Room
from ctw_jax.models.rule.autoregression import Evidence
from ctw_jax.models.rule.batch import KEPT, Batch
from ctw_jax.models.rule.floor import Floor
from ctw_jax.models.rule.parts import Parts
from ctw_jax.models.rule.row import Guess
from ctw_jax.models.rule.sorting import kinds_of
from ctw_jax.models.rule.targets import UNIT, Errors

_LARGEST_WIN = 2  # A batch moves the ceiling by at most this factor, as one row could the rate.
_FEW = 10  # A batch of this many rows says half as much of its shock as a large one.
_ODD = np.uint32(0x9E3779B1)


class Tally(NamedTuple):
    """What the rows of a batch say of the predictions that they were served. It adds up.

    Attributes:
      rows: their weight.
      log_winnings: those of each output's rate.
      evidence: that for the autoregression.
      errors: the sizes of the positive errors, and those of the negative ones, `[2, outputs]`.
      shock: the sum of the errors as they were served.
      moments: the sums of 1, and of those errors in typical errors.
      kinds: how many are of each kind, as in `Sorting`.
    """

    rows: Array
    log_winnings: Array
    evidence: Evidence
    errors: Array
    shock: Array
    moments: Array
    kinds: Array

    @staticmethod
    def none(room: Room, dtype: np.dtype) -> "Tally":
        zeros: Any = functools.partial(np.zeros, dtype=dtype)
        evidence = Evidence(zeros((3, 3)), zeros(3))
        winnings, kinds = zeros(room.target.learned_outputs), zeros((2, room.target.outputs))
        errors = zeros((2, len(winnings)))
        return Tally(zeros(()), winnings, evidence, errors, zeros(()), zeros(2), kinds)


def tally(parts: Parts, guessed: Guess, errors: Errors) -> Tally:
    """Returns what one row says."""
    numbers, now = guessed.scene.numbers, guessed.scene.now
    weight = jnp.where(errors.is_outlier, 0, now.weight * numbers.trust)
    winnings = parts.terms["line"].winnings(numbers, errors, now)
    evidence = parts.autoregression.evidence(guessed.fit, errors, weight)
    sizes = jnp.maximum(jnp.stack([errors.of_fit, -errors.of_fit]), 0)
    shock, scaled = now.weight * errors.served[0], ratio(errors.served[0], errors.unit[0] / UNIT)
    moments = jnp.stack([jnp.ones_like(scaled), scaled]) * ~errors.is_outlier
    kinds = kinds_of(parts.room.target, guessed.scene.row.target[0])
    return Tally(now.weight, jnp.log(winnings), evidence, now.weight * sizes, shock, moments, kinds)


def opened(parts: Parts, total: Tally, floor: Floor) -> tuple[Parts, Batch]:
    """Pays the bets on recency, and returns the terms on which the batch's rows are learned.

    The `floor` has seen what each of them was served.
    """
    won = jnp.clip(jnp.exp(total.log_winnings), 1 / _LARGEST_WIN, _LARGEST_WIN)
    ceiling = jnp.minimum(parts.terms["line"].rate * won, 1)
    # The errors' size and the quantiles must be those of served predictions. But a model that has
    # yet to see most of its rows has served nothing like what it will serve next.
    served = parts.clock.rows / (parts.clock.rows + total.rows + 1)
    weights = ratio(total.rows, total.kinds.sum(axis=0)) * total.kinds
    sorting = parts.sorting.opened(parts.room.target, total.kinds, weights)
    is_wary = sorting.is_wary
    if not parts.room.target.classes:  # It misses all of a batch of claims, and yet is not lost.
        is_sorted = (sorting.wariness > parts.sorting.wariness)[0]
        watch = select(is_sorted, parts.gauge.watch.rested(), parts.gauge.watch)
        parts = parts.replace(gauge=parts.gauge.replace(watch=watch))
    # All rows had the same last row before them, so for the autoregression they count as one.
    share = served / jnp.maximum(total.rows, 1)
    autoregression = parts.autoregression.taught(
        Evidence(*(share * x for x in total.evidence)), served, late=is_wary.any()
    )
    balanced = total.errors.min(axis=0)
    # A kind that is new to the terms would move them far, as nothing they know holds them back.
    kept = jnp.where(is_wary, KEPT * parts.sorting.familiarity(weights), 1 - (1 - KEPT) * served)
    kept += (1 - kept) * ratio(balanced, total.errors)
    # In a batch of a few rows, the mean error is mostly their own noise.
    sureness = served * total.rows / (total.rows + _FEW)
    shock = sureness * ratio(total.shock, total.rows)
    trees = parts.terms["trees"]
    if trees.quantiles is not None:
        # The errors lose this much of their variance when the shock is taken from them.
        variance = sureness * (2 - sureness) * ratio(total.moments[1], total.moments[0]) ** 2
        quantiles = trees.quantiles.shocked(variance, sureness)
        trees = trees.replace(quantiles=quantiles)
    parts = parts.replace(autoregression=autoregression, terms=parts.terms | {"trees": trees})
    closed = floor.closed(total.rows), sorting
    floor, sorting = select(total.rows > 0, closed, (floor, parts.sorting))
    yes = jnp.array(True)
    parts = parts.replace(floor=floor, sorting=sorting)
    return parts, Batch(yes, yes, ceiling, served, kept, shock)


def mixed_order(usable: Any) -> Any:
    """Returns an order that depends only on the `usable` rows, and that keeps their last one last.

    That row leaves its error to the autoregression, as it is the newest if the rows are in time
    order.
    """
    xp = np if isinstance(usable, np.ndarray) else jnp
    later = (usable.sum() - xp.cumsum(usable)).astype(np.uint32)
    keys = later * _ODD
    keys = (keys ^ (keys >> np.uint32(15))) * _ODD
    return xp.argsort(~keys, stable=True)
