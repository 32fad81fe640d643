"""One row of a model, in order: guess, judge, learn. Every method of a model goes through here."""

import zlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.layout import Layout, Row
from ctw_jax.models.rule import sample
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.carry import Carry
from ctw_jax.models.rule.clock import Clock
from ctw_jax.models.rule.columns import Columns
from ctw_jax.models.rule.quantiles import Band, Expected
from ctw_jax.models.rule.targets import Errors, Fits, typical_error
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene
from ctw_jax.models.rule.terms import TERMS


class Parts(Frozen):
    """All that a model has learned.

    Attributes:
      clock: the count and the weight of the rows.
      columns: what it knows of each numeric feature.
      gauge: what it knows of a target that is a number.
      terms: those of `TERMS` that it has a use for, by name.
      carry: the part that follows the last row.
      sample: some of the rows.
      signature: a hash of its layout, which tells its arrays from another model's of their shapes.
    """

    clock: Clock
    columns: Columns
    gauge: Any
    terms: dict[str, Any]
    carry: Carry
    sample: Array
    signature: Array


class Guess(NamedTuple):
    """A row's fits, and what was found on the way to them that learning needs again."""

    fits: Fits
    band: Band | None
    scene: Scene
    readings: dict[str, Reading]
    clock: Clock  # This has counted the row.

    @property
    def fit(self) -> Array:
        """The outputs that stand for the target, without the carry."""
        return self.fits.learned[: len(self.fits.whole)]


def start(layout: Layout, seed: Array, dtype: np.dtype) -> Parts:
    """Returns the parts before the first row."""
    clock = Clock.start(seed, dtype)
    terms = {name: kind.start(layout, clock.key, dtype) for name, kind in TERMS.items()}
    return Parts(
        clock=clock,
        columns=Columns.start(layout.numbers, dtype),
        gauge=layout.target.start(dtype),
        terms={name: term for name, term in terms.items() if term is not None},
        carry=Carry.start(layout.target.outputs, dtype),
        sample=sample.start(layout.numbers, len(layout.categorical), dtype),
        signature=jnp.asarray(signature(layout)),
    )


def signature(layout: Layout) -> np.uint32:
    """Hashes what `Layout.spell` says, and the number of features."""
    return np.uint32(zlib.crc32(f"{layout.spell()} on {layout.features}".encode()))


def guess(layout: Layout, parts: Parts, row: Row, batch: Batch | None = None) -> Guess:
    """Adds up the terms, and then the carry."""
    target = layout.target
    clock, now = parts.clock.tick(row.weight, target.memory(parts.gauge, row.memory))
    numbers = parts.columns.read(row.numbers)
    scene = Scene(row, numbers, parts.columns, now, target, target.span(parts.gauge, now))

    readings: dict[str, Reading] = {}
    for name in filter(parts.terms.__contains__, TERMS):
        readings[name] = parts.terms[name].read(scene)
        scene = scene._replace(offers=scene.offers + readings[name].offers)
    outputs: Any = sum(reading.share for reading in readings.values())

    learned = target.link(outputs)
    fit = learned[: target.outputs]
    whole = target.link(outputs[: target.outputs] + parts.carry.value(fit))
    if batch is not None:
        served = fit + batch.served * (row.served - fit) + batch.shock
        whole = jnp.where(batch.late, served, whole)
    fits = Fits(learned, whole, readings["trees"].share)

    band = None
    if layout.quantiles:
        fence = parts.gauge.fence
        expected = Expected(whole[0], typical_error(fence, fits), fence.errors.known)
        band = parts.terms["trees"].band(readings["trees"], expected)
    return Guess(fits, band, scene, readings, clock)


def answer(layout: Layout, parts: Parts, guessed: Guess) -> tuple[Array, Array | None]:
    """Returns the prediction and the quantiles as the user gets them, but not yet sorted."""
    now = guessed.scene.now
    prediction = layout.target.prediction(parts.gauge, guessed.fits, now)
    if guessed.band is None:
        return prediction, None
    band = guessed.band
    return prediction, parts.gauge.quantiles(band.mean, band.offsets + band.margins, now)


def judge(layout: Layout, parts: Parts, guessed: Guess) -> tuple[Any, Errors]:
    """Returns the next gauge, and the errors of the guess."""
    target, now = guessed.scene.row.target, guessed.scene.now
    return layout.target.judge(parts.gauge, guessed.fits, target, parts.carry.calm, now)


def learn(
    layout: Layout, parts: Parts, guessed: Guess, batch: Batch
) -> tuple[Parts, Patches, Errors]:
    """Judges the guess, and teaches every part.

    Returns:
      The new parts, whose large tables are still the old ones; the patches for each of those, by
      its path in the parts; and the errors.
    """
    scene, fit = guessed.scene, guessed.fit
    row, numbers, now = scene.row, scene.numbers, scene.now
    gauge, errors = judge(layout, parts, guessed)
    columns = parts.columns.add(row.numbers, numbers, now)
    kept = errors.of_fit * jnp.where(errors.of_fit > 0, batch.kept[0], batch.kept[1])
    lesson = Lesson(scene, columns, fit, errors, kept, batch, guessed.band)

    terms, patches = {}, {"sample": sample.offer(parts.sample, numbers.values, row.codes, now)}
    for name, reading in guessed.readings.items():
        terms[name], own = parts.terms[name].learn(reading, lesson)
        patches |= {f"terms.{name}.{path}": own[path] for path in own}

    weight = jnp.where(batch.late | errors.wild, 0, now.weight)
    evidence = parts.carry.evidence(fit, errors, weight * numbers.trust)
    carry = parts.carry.taught(evidence, weight).after(fit, errors)
    new = parts.replace(clock=guessed.clock, columns=columns, gauge=gauge, terms=terms, carry=carry)
    return new, patches, errors
