"""A slope for each of very many features, of which a row has only a few, such as its words.

A feature's index gives its place in a table, and features that share a place share a slope. Each
takes Newton steps as if the others were known, but together they never pass the target.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax.models.room import Room
from ctw_jax.models.rule import priors
from ctw_jax.models.rule.clock import RECENCY
from ctw_jax.models.rule.targets import Errors
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

NUMBERS = 5_300_000  # The table has about this many numbers. That is 2**20 places for one output.
LARGEST = 1e30  # Values stop here, so that float32 can hold them.
_FURTHEST = 14  # The log of a value over its size stops here, so that its square is finite.
HEAD = 3  # An entry has so many numbers before its curvatures.
_FIRST_PRIOR = 0.3
_FADING = 2  # The log of what large values add to a curvature falls as this power of its rows.
# Under a lower prior the trees would magnify the slopes, and larger ones would never seem to pay.
_LEAST_PRIOR = 0.02
# Amounts can explain a number almost exactly. But if a word tells the class, larger slopes always
# pay, and those of all the rare words would rise with its own.
_MOST_PRIOR, _MOST_FOR_CLASSES = 1e6, 3.0


class Entries(NamedTuple):
    """Some features, along leading axes. The table holds each as one row of floats.

    Attributes:
      stamp: when it was last seen.
      rows: how often it has been seen.
      size: the geometric mean of its values' sizes, which favours the recent ones.
      curvature: the loss's second derivative in each output, for values in units of that size.
      slopes: what a value of 1 adds to each output.
    """

    stamp: Array
    rows: Array
    size: Array
    curvature: Array
    slopes: Array

    @classmethod
    def of(cls, table: Any) -> "Entries":
        first_slope = HEAD + (table.shape[-1] - HEAD) // 2
        stamp, rows, size = (table[..., k] for k in range(HEAD))
        return cls(stamp, rows, size, table[..., HEAD:first_slope], table[..., first_slope:])


def count_places(outputs: int) -> int:
    """The number is odd, so that indices which differ by a power of two have different places."""
    return (NUMBERS // (HEAD + 2 * outputs) - 2) | 1


class Words(Term):
    """What is known of the sparse features.

    Attributes:
      table: a spare row, and one for each of the `Entries`.
      prior: that of the slopes, as in `priors.py`.
      payoffs: the mean square of its payoffs.
    """

    table: Array
    prior: Array
    payoffs: Array

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self | None:
        if not room.sparse:
            return None
        rows = room.tables.words or 1 + count_places(room.fewest_outputs)
        table = jnp.zeros((rows, HEAD + 2 * room.target.outputs), dtype)
        return cls(table, jnp.full((), _FIRST_PRIOR, dtype), jnp.zeros((), dtype))

    def read(self, scene: Scene) -> Reading:
        """The trees are offered the effect of all the features together."""
        places, values = scene.row.sparse
        rows = read_rows_now(self.table, places.astype(np.int32))
        # A slope beyond the span was learned from other targets, before the model was lost.
        stored = Entries.of(rows)
        is_sound = jnp.abs(stored.slopes[:, 0]) * stored.size <= 2 * scene.span
        entries = Entries.of(jnp.where(is_sound[:, None], rows, 0))
        entries = self._resized(entries, values)
        effect = jnp.sum(entries.slopes * values[:, None], axis=0)
        return Reading(scene.widened(effect), (entries, values), offers=(effect,))

    def doubt(self, reading: Reading, errors: Errors) -> Array:
        entries, values = reading.notes
        variances = _features(entries, values) ** 2 / (entries.curvature + 1 / self.prior)
        return jnp.max(errors.curvature[: variances.shape[1]] * variances.sum(axis=0))

    def for_another_pass(self) -> Self:
        return self.replace(table=jnp.zeros_like(self.table))

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        table = self.table.copy()
        Entries.of(table).slopes[:] *= shares[0]
        return self.replace(table=table)

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        entries, values = reading.notes
        errors, now, outputs = lesson.errors, lesson.scene.now, len(lesson.fit)
        weight, unit = now.weight * errors.weight[:outputs], errors.unit[:outputs]
        push = weight * errors.of_fit[:outputs]
        payoff = jnp.sum(ratio(push, unit) * ratio(reading.offers[0], unit))
        limits = _LEAST_PRIOR, _MOST_FOR_CLASSES if lesson.scene.target.classes else _MOST_PRIOR
        prior, payoffs = priors.paid(self.prior, self.payoffs, payoff, now, priors.BRISK, limits)
        prior = jnp.where(errors.is_lost, _FIRST_PRIOR, prior)

        size, features = entries.size, _features(entries, values)
        span = now.span_since(entries.stamp)
        curvature = _thawed(faded(entries.curvature, span[:, None]), entries.rows, errors)
        rates = 1 / (curvature + 1 / prior)
        added = weight * (errors.curvature + errors.excess)[:outputs]
        leverage = jnp.sum(rates * features**2, axis=0)
        damping = 1 + added * leverage
        # A sure miss has no curvature to damp it, so no step moves the row by more than the span.
        move = push / jnp.maximum(damping, ratio(leverage * jnp.abs(push), errors.span[:outputs]))
        slopes = entries.slopes + ratio(rates * features * move, size[:, None])
        steepest = ratio(errors.span[:outputs], size[:, None])
        slopes = jnp.clip(slopes, -steepest, steepest)
        # A row says less of one feature while it is in doubt about the others.
        others = jnp.maximum(damping - added * rates * features**2, 1)
        curvature += added * features**2 / others

        stamps, rows = jnp.full_like(size, now.stamp), faded(entries.rows, span) + now.weight
        places = lesson.scene.row.sparse[0].astype(np.int32)
        patch = Patch(places, (jnp.column_stack([stamps, rows, size]), curvature, slopes))
        return self.replace(prior=prior, payoffs=payoffs), {"table": [patch]}

    def _resized(self, entries: Entries, values: Array) -> Entries:
        """Moves each feature's size toward its value.

        The prior is on a value of that size. So as it grows the ridge does, and a slope that rests
        on a few small values is not stretched over a large one.
        """
        old = jnp.where(entries.size > 0, entries.size, jnp.abs(values))
        step = jnp.log(jnp.where(values != 0, ratio(jnp.abs(values), old), 1))
        step = jnp.clip(step, -_FURTHEST, _FURTHEST)
        growth = jnp.exp(RECENCY * step / (entries.rows + RECENCY))
        curvature = entries.curvature / growth[:, None] ** 2
        evidence = self.prior * curvature
        kept = jnp.minimum((evidence + 1 / growth[:, None] ** 2) / (evidence + 1), 1)
        slopes = kept * entries.slopes
        return entries._replace(size=old * growth, curvature=curvature, slopes=slopes)


def _thawed(curvature: Array, rows: Array, errors: Errors) -> Array:
    """Lets a curvature fall toward that of so many values of the usual size.

    One large value would otherwise fix a slope for good, though it may have been a code, or have
    come while the other terms were far off.
    """
    rows = rows[:, None]
    excess = jnp.maximum(ratio(curvature, rows * errors.steepest), 1)
    return curvature * jnp.exp(-_FADING * jnp.log(excess) / (rows + _FADING + 1))


def _features(entries: Entries, values: Array) -> Array:
    """The values in the units of their sizes, `[values, 1]`."""
    furthest = math.exp(_FURTHEST)
    return jnp.clip(ratio(values, entries.size), -furthest, furthest)[:, None]
