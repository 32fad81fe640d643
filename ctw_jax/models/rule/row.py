"""One row of a model, in order: guess, judge, learn. Every method of a model goes through here."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import select
from ctw_jax.models.room import Row
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.clock import Clock
from ctw_jax.models.rule.floor import Floor, Served
from ctw_jax.models.rule.parts import Parts
from ctw_jax.models.rule.quantiles import Band, Expected
from ctw_jax.models.rule.targets import Errors, Fits, typical_error
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene


class Guess(NamedTuple):
    """A row's fits, and what was found on the way to them that learning needs again."""

    fits: Fits
    served: Served
    band: Band | None
    scene: Scene
    readings: dict[str, Reading]
    clock: Clock  # This has counted the row.

    @property
    def fit(self) -> Array:
        """The outputs that stand for the target, without the autoregression."""
        return self.fits.learned[: len(self.fits.whole)]


def guess(parts: Parts, row: Row, batch: Batch | None = None) -> Guess:
    """Adds up the terms and the autoregression, and serves the sum through the floor."""
    target = parts.room.target
    clock, now = parts.clock.tick(row.weight, target.memory(parts.gauge, row.memory))
    now = now._replace(is_wary=parts.sorting.is_wary)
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
        earlier = fit + batch.served * (row.served - fit) + batch.shock
        whole = jnp.where(batch.is_paid, earlier, whole)
    fits = Fits(learned, whole, readings["trees"].share)
    served = parts.floor.serve(target, parts.gauge, target.prediction(parts.gauge, fits))

    band = None
    if parts.room.quantiles:
        fence = parts.gauge.fence
        expected = Expected(whole[0], typical_error(fence, fits), fence.errors.known)
        band = parts.terms["trees"].band(readings["trees"], expected)
    return Guess(fits, served, band, scene, readings, clock)


def answer(parts: Parts, guessed: Guess) -> tuple[Array, Array | None]:
    """Returns the prediction and the quantiles as the user gets them, but not yet sorted."""
    prediction = guessed.served.prediction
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


def paid(floor: Floor, guessed: Guess, errors: Errors) -> Floor:
    """Returns the floor once it has seen the row's target."""
    scene, served = guessed.scene, guessed.served
    row, weight = scene.row, scene.now.weight
    is_known = (row.served != 0) | (row.baseline != 0)
    served = served._replace(
        prediction=jnp.where(is_known, row.served, served.prediction),
        baseline=jnp.where(is_known, row.baseline, served.baseline),
    )
    return floor.add(scene.target, served, row.target[0], weight, errors.is_outlier)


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
    sorting = parts.sorting.add(scene.target, row.target[0], fit, batch.is_paid, now)
    surge, heard = parts.surge.withhold(errors, batch, now)
    batch = batch.delayed(now.is_wary.any() | (surge.wait > 0))
    rise = sorting.rise(scene.target, errors, batch.late, now)
    shares = batch.shares(heard.of_fit, now)
    kept, heard = shares * heard.of_fit, heard.scaled(jnp.where(now.is_wary, shares, 1))
    lesson = Lesson(scene, now.weight, columns, fit, heard, kept, rise, batch, guessed.band)
    terms, patches = _taught(parts.terms, guessed.readings, lesson)
    is_gap = ~jnp.isfinite(row.numbers[0])
    histograms, patches["histograms.table"] = parts.histograms.add(numbers.values, is_gap, now)

    weight = jnp.where(batch.is_paid | errors.is_outlier, 0, now.weight)
    evidence = parts.autoregression.evidence(fit, errors, weight * numbers.trust)
    autoregression = parts.autoregression.taught(evidence, weight, batch.late)
    floor = paid(parts.floor, guessed, errors).closed(now.weight)
    new = parts.replace(
        clock=guessed.clock,
        columns=columns,
        gauge=gauge,
        terms=terms,
        autoregression=autoregression.after(fit, errors),
        surge=surge,
        sorting=sorting,
        floor=select(batch.is_paid, parts.floor, floor),
        histograms=histograms,
    )
    return new, patches, errors


def _taught(
    terms: dict[str, Any], readings: dict[str, Reading], lesson: Lesson
) -> tuple[dict[str, Any], Patches]:
    """Teaches each term. An error that may well be another's is noise to it, and weighs less."""
    doubts = {name: terms[name].doubt(own, lesson.errors) for name, own in readings.items()}
    scene, taught, patches = lesson.scene, {}, Patches()
    for name, reading in readings.items():
        noise = 1 + sum(doubt for other, doubt in doubts.items() if other != name)
        heard = scene._replace(now=scene.now._replace(weight=scene.now.weight / noise))
        taught[name], own = terms[name].learn(reading, lesson._replace(scene=heard))
        patches |= {f"terms.{name}.{path}": own[path] for path in own}
    return taught, patches
