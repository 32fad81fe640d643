"""Where the rows of each class lie. A row gains the logit of a class by being near its centre.

The other parts learn only from errors. If the classes come in turns, nothing tells them that the
earlier ones still hold where they were, and they learn that those have gone. A centre is moved only
by the rows of its own class, so it stays.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._xla.solving import dot
from ctw_jax.learners.units import Units
from ctw_jax.models.room import Room
from ctw_jax.models.rule.brackets import rounded_in
from ctw_jax.models.rule.clock import RECENCY, Moment
from ctw_jax.models.rule.columns import BODY, UNIT_MEMORY
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

_FIRST_WEIGHT = 0.3  # The weight starts at this over the root of the number of features.
_PRIOR = 10  # Its curvature starts at this,
_MEMORY = 1000  # and covers about this many rows.
_FEW = 16  # Many features may all say the same, so the weight is for so many of them.
_HALF_SURE = 2  # A centre counts half when its class has had this many rows.


class Centres(Term):
    """The centre of each class, and how far the model trusts them.

    Attributes:
      centres: the running mean of each class's numbers, `[classes, numbers]`.
      rows: the weight of each class's rows.
      units: how far each number has lately been from the centre of its row's class.
      weight: what a unit of nearness adds to a logit. It takes Newton steps.
      curvature: the loss's second derivative in that weight, added up over the rows.
    """

    centres: Array
    rows: Array
    units: Units
    weight: Array
    curvature: Array

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self | None:
        if not room.target.classes:
            return None
        classes, numbers = room.target.classes, room.numbers
        crowd = room.used.crowd(_FEW, dtype)
        return cls(
            jnp.zeros((classes, numbers), dtype),
            jnp.zeros(classes, dtype),
            Units.unknown((numbers,), dtype),
            _FIRST_WEIGHT / jnp.sqrt(room.used.numbers.astype(dtype)) / crowd,
            _PRIOR * crowd**2,
        )

    def read(self, scene: Scene) -> Reading:
        nearness = self._nearness(scene.numbers.values)
        return Reading(self.weight * nearness, nearness)

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        return self.replace(weight=shares[0] * self.weight)

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        scene = lesson.scene
        weighed = self._weighed(reading.notes, lesson.fit, lesson.kept, scene)
        return weighed._moved(scene.numbers.values, scene.row.target[0], scene.now), {}

    def _nearness(self, values: Array) -> Array:
        """Returns each output's logit as naive Bayes gives it, but with no far value decisive."""
        distances = jnp.clip(ratio(values - self.centres, self.units.known), -BODY, BODY)
        logs = -dot(distances, distances) / 2
        sureness = self.rows / (self.rows + _HALF_SURE)
        usual = ratio(jnp.sum(sureness * logs), jnp.sum(sureness))
        logits = sureness * (logs - usual)
        return logits[1:] - logits[:1] if len(logits) == 2 else logits

    def _weighed(self, nearness: Array, fit: Array, error: Array, scene: Scene) -> Self:
        """Returns the term after the weight's step on a row."""
        now, prior = scene.now, _PRIOR * scene.used.crowd(_FEW, fit.dtype) ** 2
        push = jnp.sum(error * nearness)
        expected_square = jnp.sum(fit * nearness**2) - jnp.sum(fit * nearness) ** 2
        added = now.weight * (expected_square + push**2) / 2
        curvature = self.curvature + added - (self.curvature - prior) / _MEMORY
        weight = jnp.maximum(self.weight + now.weight * push / curvature, 0)
        return self.replace(weight=weight, curvature=curvature)

    def _moved(self, values: Array, label: Array, now: Moment) -> Self:
        """Returns the term after a row of the class `label` has moved that class's centre."""
        label = label.astype(np.int32)
        is_own = jnp.arange(len(self.rows), dtype=np.int32) == label
        rows = jnp.minimum(self.rows + now.weight * is_own, now.memory)
        away = values - self.centres[label]
        edge = BODY * self.units.known
        is_first = (self.rows[label] == 0) | (edge == 0)
        step = jnp.where(is_first, away, jnp.clip(away, -edge, edge))
        units = self.units.add(jnp.abs(away), BODY, UNIT_MEMORY, RECENCY)
        # A centre would otherwise be the first row of its class.
        step = jnp.where(self.rows[label] == 0, rounded_in(units.size, step), step)
        share = RECENCY * now.weight / (self.rows[label] + RECENCY * now.weight)
        return self.replace(
            centres=self.centres + jnp.where(is_own[:, None], share * step, 0),
            rows=rows,
            units=units,
        )
