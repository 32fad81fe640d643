"""What it means that a number is missing. The other terms take such a number as its mean."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.solving import dot
from ctw_jax.models.room import Room
from ctw_jax.models.rule import priors
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

_FIRST_PRIOR = 0.05


class Gaps(Term):
    """An effect for the absence of each number. They take Newton steps under one ridge.

    Attributes:
      shares: how often each number is missing. One that always or never is has no effect.
      effects: what a gap adds to each output that stands for the target, `[outputs, numbers]`.
      curvature: the loss's second derivative in each effect, added up over the rows.
      prior: that of the effects, as in `priors.py`.
      payoffs: the mean square of its payoffs.
    """

    shares: Array
    effects: Array
    curvature: Array
    prior: Array
    payoffs: Array

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self:
        zero, zeros = jnp.zeros((), dtype), jnp.zeros((room.target.outputs, room.numbers), dtype)
        return cls(zeros[0], zeros, zeros, zero + _FIRST_PRIOR, zero)

    def read(self, scene: Scene) -> Reading:
        is_used = jnp.arange(len(self.shares), dtype=np.int32) < scene.used.numbers
        is_gap = is_used & ~jnp.isfinite(scene.row.numbers[0])
        features = is_gap.astype(self.shares.dtype) - self.shares
        return Reading(scene.widened(dot(self.effects, features)), features)

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        return self.replace(effects=shares[0] * self.effects)

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        errors, now, outputs = lesson.errors, lesson.scene.now, len(lesson.fit)
        shift = now.weight / jnp.maximum(now.rows, now.weight) * reading.notes
        features = reading.notes - shift
        weight, unit = now.weight * errors.weight[:outputs], errors.unit[:outputs]
        push = weight * errors.of_fit[:outputs]
        payoff = jnp.sum(ratio(push, unit) * ratio(reading.share[:outputs], unit))
        prior, payoffs = priors.paid(self.prior, self.payoffs, payoff, now)

        added = (weight * (errors.curvature + errors.excess)[:outputs])[:, None] * features**2
        curvature = faded(self.curvature, 1 + now.memory) + added
        rates = 1 / (curvature + 1 / prior)
        # Together, the steps of all gaps must not pass the target.
        move = push / jnp.maximum(dot(rates, added), 1)
        span = errors.span[:outputs, None]
        effects = jnp.clip(self.effects + move[:, None] * rates * features, -span, span)
        return type(self)(self.shares + shift, effects, curvature, prior, payoffs), {}
