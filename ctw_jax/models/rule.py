"""One row of a model, in order: guess, judge, learn. docs/model-rule.md states the rule."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.rows import Patch
from ctw_jax.learners.ctw import Nodes
from ctw_jax.models import sample
from ctw_jax.models.bettors import Bettors, Outcome
from ctw_jax.models.carry import Carry
from ctw_jax.models.centres import Centres
from ctw_jax.models.clock import Clock, Moment
from ctw_jax.models.columns import BODY, Columns, Numbers
from ctw_jax.models.labels import Found, Labels
from ctw_jax.models.layout import Layout, Row
from ctw_jax.models.line import Line
from ctw_jax.models.quantiles import Band, Quantiles
from ctw_jax.models.splits import CANDIDATES, Splits, Walk
from ctw_jax.models.tails import Tails
from ctw_jax.models.targets import Errors, Fits, Label, Number

Patches = dict[str, list[Patch]]  # These are the patches for each table, by its name.


class Parts(Frozen):
    """All that a model has learned. A part that it has no use for is None.

    Attributes:
      clock: the count and the weight of the rows.
      columns: what it knows of each numeric feature.
      gauge: what it knows of a target that is a number.
      line: the linear part.
      tails: the slopes beyond the features' bodies. Only a number has them, as the error of a
        probability cannot say how far a logit has overshot.
      centres: where the rows of each class lie.
      labels: the effects of the labels.
      splits: the trees.
      bettors: the bettors on them.
      carry: the part that follows the last row.
      quantiles: the bettors on the quantiles.
      sample: some of the rows.
      inherited: what a state of the first layout had learned. It is added as it stands.
    """

    clock: Clock
    columns: Columns
    gauge: Any
    line: Line
    tails: Tails | None
    centres: Centres | None
    labels: Labels | None
    splits: Splits
    bettors: Bettors
    carry: Carry
    quantiles: Quantiles | None
    sample: Array
    inherited: Any = None


class Batch(NamedTuple):
    """How a row is learned if its label came together with others. `batches.py` says why.

    Attributes:
      late: whether it did.
      ceiling: the highest rate that each output of the line may have.
      served: how far the fit that the row was served stands in for the model's present one.
      kept: the shares of a positive and of a negative error that the trees learn, `[2, outputs]`.
    """

    late: Any
    ceiling: Any
    served: Any
    kept: Any

    @staticmethod
    def none(layout: Layout, dtype: np.dtype) -> "Batch":
        """The terms for a row whose label came at once."""
        ones = np.ones((2, layout.target.learned_outputs), dtype)
        return Batch(np.False_, ones[0], np.zeros((), dtype), ones)


class Guess(NamedTuple):
    """A row's fits, and what was found on the way to them that learning needs again."""

    fits: Fits
    numbers: Numbers
    nearness: Array | None
    found: Found | None
    seen: Array  # This is the row as the trees see it.
    walk: Walk
    nodes: Nodes
    band: Band | None


def start(layout: Layout, seed: Array, dtype: np.dtype) -> Parts:
    """Returns the parts before the first row."""
    target, trees, depth = layout.target, layout.trees, layout.depth
    numbers, labels = layout.numbers, len(layout.categorical)
    clock = Clock.start(seed, dtype)
    return Parts(
        clock=clock,
        columns=Columns.start(numbers, dtype),
        gauge=target.start(dtype),
        line=Line.start(target.learned_outputs, numbers, dtype),
        tails=Tails.start(numbers, dtype) if isinstance(target, Number) else None,
        centres=Centres.start(target.classes, numbers, dtype)
        if isinstance(target, Label)
        else None,
        labels=Labels.start(target, labels, numbers, dtype) if labels else None,
        splits=Splits.start(trees, depth, (numbers, labels, target.outputs), clock.key, dtype),
        bettors=Bettors.start(trees, depth, target.learned_outputs, 0, dtype),
        carry=Carry.start(target.outputs, dtype),
        quantiles=Quantiles.start(layout.quantiles, trees, depth, dtype)
        if layout.quantiles
        else None,
        sample=sample.start(numbers, labels, dtype),
    )


def guess(layout: Layout, parts: Parts, row: Row, batch: Batch, now: Moment) -> Guess:
    """Adds up the line, the tails or the centres, the labels and the trees, and then the carry."""
    target, units = layout.target, parts.columns.units.known
    numbers = parts.columns.read(row.numbers)
    outputs = parts.line.value(numbers.body)
    seen = numbers.values
    nearness = found = band = None
    if parts.inherited is not None:
        outputs += _widened(parts.inherited.value(parts.columns.origin, row.numbers), outputs)
    if parts.tails is not None:
        outputs += _widened(parts.tails.value(numbers.tail, units)[None], outputs)
    if parts.centres is not None:
        nearness = parts.centres.nearness(numbers.values)
        outputs += parts.centres.weight * nearness
    if parts.labels is not None:
        found = parts.labels.find(row.codes, ratio(numbers.body, units), len(outputs), now)
        outputs += found.value()
        seen = jnp.concatenate([seen, found.effects[:, : target.outputs].ravel()])

    walk = parts.splits.walk(seen)
    nodes = parts.bettors.read(walk, parts.splits.shape)
    trees = parts.bettors.action(nodes)
    outputs += trees
    learned = target.link(outputs)

    fit = learned[: target.outputs]
    carried = target.link(outputs[: target.outputs] + parts.carry.value(fit))
    whole = jnp.where(batch.late, fit + batch.served * (row.served - fit), carried)
    fits = Fits(learned, whole, trees)
    if parts.quantiles is not None:
        typical = parts.gauge.typical_error(fits)
        band = parts.quantiles.band(walk, parts.splits.shape, whole[0], typical)
    return Guess(fits, numbers, nearness, found, seen, walk, nodes, band)


def answer(layout: Layout, parts: Parts, guessed: Guess) -> tuple[Array, Array | None]:
    """Returns the prediction and the quantiles as the user gets them, but not yet sorted."""
    prediction = layout.target.prediction(parts.gauge, guessed.fits)
    if guessed.band is None:
        return prediction, None
    return prediction, parts.gauge.shown(_mean(parts, guessed) + guessed.band.offsets)


def judge(layout: Layout, parts: Parts, guessed: Guess, row: Row) -> tuple[Any, Errors]:
    """Returns the next gauge, and the errors of the guess."""
    return layout.target.judge(parts.gauge, guessed.fits, row.target, parts.carry.calm)


def learn(
    parts: Parts, guessed: Guess, errors: Errors, row: Row, batch: Batch, now: Moment
) -> tuple[Parts, Patches]:
    """Teaches every part but the clock and the gauge.

    Returns:
      The new parts, whose large tables are still the old ones, and the patches for each of those.
    """
    numbers, units = guessed.numbers, parts.columns.units.known
    fit = guessed.fits.learned[: len(errors.served)]
    patches = {"sample": sample.offer(parts.sample, numbers.values, row.codes, now)}
    kept = errors.of_fit * jnp.where(errors.of_fit > 0, batch.kept[0], batch.kept[1])

    columns = parts.columns.add(row.numbers, numbers, now)
    shift = columns.mean - parts.columns.mean
    line = parts.line.learn(numbers, shift, columns.units.known, errors, batch.ceiling, now)
    new = parts.replace(columns=columns, line=line)
    if parts.tails is not None:
        weight = now.weight * errors.weight[0]
        new = new.replace(tails=parts.tails.learn(numbers.tail, units, errors.of_line[0], weight))
    if parts.centres is not None and guessed.nearness is not None:
        centres = parts.centres.weighed(guessed.nearness, fit, kept, now)
        new = new.replace(centres=centres.moved(numbers.values, row.target[0], now))
    if parts.labels is not None and guessed.found is not None:
        labels, patches["labels"] = parts.labels.learn(guessed.found, errors, now)
        new = new.replace(labels=labels)

    coins = jnp.abs(ratio(errors.of_fit, errors.unit))[: len(fit)]
    mass = now.weight * jnp.minimum(coins.sum() / min(len(fit), 2), BODY)
    sums = guessed.nodes.coins.sums[:, :, : len(fit), :CANDIDATES]
    splits, patches["splits"], review = parts.splits.grow(
        guessed.walk, guessed.seen, sums, mass, now
    )
    outcome = Outcome(kept, errors.weight, errors.unit, errors.variance, errors.curvature)
    bettors, patches["nodes"] = parts.bettors.learn(
        guessed.nodes, guessed.walk, outcome, review, now
    )
    new = new.replace(splits=splits, bettors=bettors)

    if parts.quantiles is not None and guessed.band is not None:
        mean = guessed.fits.whole[0]
        error = parts.gauge.origin.measure(row.target) - _mean(parts, guessed)
        quantiles, patches["quantiles"] = parts.quantiles.learn(
            guessed.band, guessed.walk, mean, error, review, now
        )
        new = new.replace(quantiles=quantiles)

    weight = jnp.where(batch.late | errors.wild, 0, now.weight)
    evidence = parts.carry.evidence(fit, errors, weight * numbers.trust)
    return new.replace(carry=parts.carry.taught(evidence, weight).after(fit, errors)), patches


def _mean(parts: Parts, guessed: Guess) -> Array:
    return parts.gauge.floored(guessed.fits.whole[0])


def _widened(first_outputs: Array, like: Array) -> Array:
    return jnp.pad(first_outputs, (0, len(like) - len(first_outputs)))
