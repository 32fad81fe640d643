"""The trees: CTW bettors whose context is a row's way down a tree of splits."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax.learners.ctw import Nodes
from ctw_jax.models.room import Room
from ctw_jax.models.rule.bettors import Bettors, Outcome
from ctw_jax.models.rule.columns import BODY
from ctw_jax.models.rule.quantiles import Band, Expected, Quantiles
from ctw_jax.models.rule.splits import CANDIDATES, Node, Splits, Walk
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term


class Way(NamedTuple):
    """The row as the trees see it, its way down each of them, and the bettors on that way."""

    seen: Array
    walk: Walk
    nodes: Nodes


class Trees(Term):
    """The trees, and all that bets on them.

    Attributes:
      splits: the trees' branches.
      bettors: those on the outputs. Their errors decide where the trees grow.
      quantiles: those on the quantiles, if there are any. They are no part of the sum.
    """

    splits: Splits
    bettors: Bettors
    quantiles: Quantiles | None

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self:
        target, trees, depth = room.target, room.trees, room.depth
        levels = room.quantiles
        return cls(
            Splits.start(room, key, dtype),
            Bettors.start(trees, depth, target.learned_outputs, 0, dtype),
            Quantiles.start(levels, trees, depth, dtype) if levels else None,
        )

    def read(self, scene: Scene) -> Reading:
        seen = jnp.concatenate([scene.numbers.values, *scene.offers])
        walk = self.splits.walk(seen)
        nodes = self.bettors.read(walk, self.splits.shape)
        return Reading(self.bettors.action(nodes), Way(seen, walk, nodes))

    def band(self, reading: Reading, expected: Expected) -> Band | None:
        """Returns the quantiles of a row, if the model has any."""
        if self.quantiles is None:
            return None
        return self.quantiles.band(reading.notes.walk, self.splits.shape, expected)

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        """The other terms then offer smaller effects, so the cuts on those shrink too."""
        table = self.splits.table.copy()
        nodes = Node.of(table)
        for anchors in (nodes.first, nodes.second):
            anchors[nodes.columns >= self.splits.offered.numbers] *= shares[0]
        bettors = self.bettors.replace(wealth=shares * self.bettors.wealth)
        return self.replace(splits=self.splits.replace(table=table), bettors=bettors)

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        seen, walk, nodes = reading.notes
        errors, now, outputs = lesson.errors, lesson.scene.now, len(lesson.fit)
        patches: Patches = {}

        coins = jnp.abs(ratio(errors.of_fit, errors.unit))[:outputs]
        mass = now.weight * jnp.minimum(coins.sum() / min(outputs, 2), BODY)
        sums = nodes.coins.sums[:, :, :outputs, :CANDIDATES]
        units = lesson.columns.units.size
        units = jnp.pad(units, (0, len(seen) - len(units)))
        splits, patches["splits.table"], review = self.splits.grow(
            walk, seen, units, sums, mass, lesson.scene.used, now
        )

        outcome = Outcome(
            lesson.kept,
            errors.weight,
            errors.unit,
            errors.span,
            errors.variance,
            errors.curvature,
            errors.roughness,
        )
        bettors, patches["bettors.table"] = self.bettors.learn(nodes, walk, outcome, review, now)

        quantiles = self.quantiles
        if quantiles is not None and lesson.band is not None:
            quantiles, patches["quantiles.bettors.table"] = quantiles.learn(
                lesson.band, walk, errors, lesson.batch, review, now
            )
        return self.replace(splits=splits, bettors=bettors, quantiles=quantiles), patches
