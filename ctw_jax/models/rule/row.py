"""One row of a model, in order: guess, judge, learn. Every method of a model goes through here."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax.models.room import Row
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.clock import Clock
from ctw_jax.models.rule.parts import Parts
from ctw_jax.models.rule.quantiles import Band, Expected
from ctw_jax.models.rule.targets import Errors, Fits, typical_error
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene


class Guess(NamedTuple):
    """A row's fits, and what was found on the way to them that learning needs again."""

    fits: Fits
    band: Band | None
    scene: Scene
    readings: dict[str, Reading]
    clock: Clock  # This has counted the row.

    @property
    def fit(self) -> Array:
        """The outputs that stand for the target, without the autoregression."""
        return self.fits.learned[: len(self.fits.whole)]


def guess(parts: Parts, row: Row, batch: Batch | None = None) -> Guess:
    """Adds up the terms, and then the autoregression."""
    target = parts.room.target
    clock, now = parts.clock.tick(row.weight, target.memory(parts.gauge, row.memory))
    numbers = parts.columns.read(row.numbers)
    span = target.span(parts.gauge, now)
    scene = Scene(row, numbers, parts.columns, now, target, parts.room.used, span)

    readings: dict[str, Reading] = {}
    for name, term in parts.terms_in_order.items():
        readings[name] = term.read(scene)
        scene = scene._replace(offers=scene.offers + readings[name].offers)
    outputs: Any = sum(reading.share for reading in readings.values())

    learned = target.link(parts.gauge, outputs)
    fit = learned[: target.outputs]
    whole = target.link(parts.gauge, outputs[: target.outputs] + parts.autoregression.value(fit))
    if batch is not None:
        served = fit + batch.served * (row.served - fit) + batch.shock
        whole = jnp.where(batch.late, served, whole)
    fits = Fits(learned, whole, readings["trees"].share)

    band = None
    if parts.room.quantiles:
        fence = parts.gauge.fence
        expected = Expected(whole[0], typical_error(fence, fits), fence.errors.known)
        band = parts.terms["trees"].band(readings["trees"], expected)
    return Guess(fits, band, scene, readings, clock)


def answer(parts: Parts, guessed: Guess) -> tuple[Array, Array | None]:
    """Returns the prediction and the quantiles as the user gets them, but not yet sorted."""
    prediction = parts.room.target.prediction(parts.gauge, guessed.fits)
    if guessed.band is None:
        return prediction, None
    band = guessed.band
    return prediction, parts.gauge.quantiles(band.mean, band.offsets + band.margins)


def judge(parts: Parts, guessed: Guess) -> tuple[Any, Errors]:
    """Returns the next gauge, and the errors of the guess."""
    target, now = guessed.scene.row.target, guessed.scene.now
    return parts.room.target.judge(
        parts.gauge, guessed.fits, target, parts.autoregression.calm, now
    )


def learn(parts: Parts, guessed: Guess, batch: Batch) -> tuple[Parts, Patches, Errors]:
    """Judges the guess, and teaches every part.

    Returns:
      The new parts, whose large tables are still the old ones; the patches for each of those, by
      its path in the parts; and the errors.
    """
    scene, fit = guessed.scene, guessed.fit
    row, numbers, now = scene.row, scene.numbers, scene.now
    gauge, errors = judge(parts, guessed)
    columns = parts.columns.add(row.numbers, numbers, now)
    kept = errors.of_fit * jnp.where(errors.of_fit > 0, batch.kept[0], batch.kept[1])
    lesson = Lesson(scene, columns, fit, errors, kept, batch, guessed.band)

    terms, patches = {}, {"sample.table": parts.sample.offer(numbers.values, row.codes, now)}
    for name, reading in guessed.readings.items():
        terms[name], own = parts.terms[name].learn(reading, lesson)
        patches |= {f"terms.{name}.{path}": own[path] for path in own}

    weight = jnp.where(batch.late | errors.is_outlier, 0, now.weight)
    evidence = parts.autoregression.evidence(fit, errors, weight * numbers.trust)
    new = parts.replace(
        clock=guessed.clock,
        columns=columns,
        gauge=gauge,
        terms=terms,
        autoregression=parts.autoregression.taught(evidence, weight).after(fit, errors),
    )
    return new, patches, errors
