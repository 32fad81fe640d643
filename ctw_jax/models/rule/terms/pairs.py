"""Who likes what. Each category has a few factors, and two categories add the product of theirs.

On most tables the factors would learn only noise. So they are served through a gate, which opens as
far as they have lately paid. They learn from the error that would be left if it were wide open.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.hashing import dice, hashed
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.solving import dot
from ctw_jax.models.room import Room
from ctw_jax.models.rule import cells
from ctw_jax.models.rule.cells import Cells
from ctw_jax.models.rule.columns import BODY
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

# A category has so many factors for each output, or fewer if that makes more than so many in all.
RANK, _ALL_FACTORS = 8, 32
NUMBERS = 1_000_000  # The table has at most about this many numbers.
_FIRST_SIZE = 0.1  # Factors of 0 would never move, so they start at random, up to this large.
_PRIOR = 1.0  # They move as if this were their variance.
# A step closes at most 1 over this of the error. The categories step too, and both must not
# overshoot.
_CAUTION = 3
_DOUBT = 1.0  # The gate acts as if it had also seen this much evidence against the pairs.
_MEMORY = 3000  # It remembers about this many rows.


class Found(NamedTuple):
    """A row's categories.

    Attributes:
      places: the place of each in the table.
      cells: their cells.
      products: what they would add to each output if the gate were wide open.
    """

    places: Array
    cells: Cells
    products: Array


class Pairs(Term):
    """The factors of the categories of all columns, and their gate.

    Attributes:
      table: a row for each of the `Cells`. It has the evidence on the category's factors for each
        output, and then those factors.
      payoff: the sum of the products times the errors that the other terms left.
      power: the sum of their squares. So the gate is the slope of least squares.
    """

    table: Array
    payoff: Array
    power: Array

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self | None:
        if room.categories < 2:
            return None
        rows = room.tables.pairs or full_size(room, room.fewest_outputs)
        table = jnp.zeros((rows, cells.HEAD + room.target.outputs * (1 + _rank(room))), dtype)
        return cls(table, jnp.zeros((), dtype), jnp.zeros((), dtype))

    @property
    def gate(self) -> Array:
        """The share of the products that is served."""
        return jnp.clip(self.payoff / (self.power + _DOUBT), 0, 1)

    def read(self, scene: Scene) -> Reading:
        places, found = cells.find(self.table, scene)
        _, factors = _contents(found, scene.target.outputs)
        # Factors beyond the span were learned from other targets, before the model was lost.
        found = found.kept(jnp.abs(factors[:, 0, 0]) <= root(scene.span))
        _, factors = _contents(found, scene.target.outputs)
        products = dot(factors, _partners(factors, scene)).sum(axis=0) / 2
        return Reading(scene.widened(self.gate * products), Found(places, found, products))

    def for_another_pass(self) -> Self:
        return self.replace(table=jnp.zeros_like(self.table))

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        return self.replace(payoff=shares[0] * np.minimum(self.payoff, self.power + _DOUBT))

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        places, found, products = reading.notes
        errors, now, outputs = lesson.errors, lesson.scene.now, len(lesson.fit)
        weight = now.weight * errors.weight[:outputs]
        error, curvature = errors.of_fit[:outputs], errors.curvature[:outputs]
        noise = errors.noise[:outputs]

        left = jnp.clip(ratio(error + curvature * self.gate * products, noise), -BODY, BODY)
        offered = jnp.clip(ratio(products, noise), -BODY, BODY)
        payoff = faded(self.payoff, _MEMORY) + jnp.sum(weight * left * offered)
        power = faded(self.power, _MEMORY) + jnp.sum(weight * curvature * offered**2)

        # The step is Newton's, in the unit in which the noise has a variance of 1.
        evidence, factors = _contents(found, outputs)
        unit = root(noise)[:, None]
        is_new = jnp.all(factors == 0, axis=-1, keepdims=True)
        is_new &= lesson.scene.has_category[:, None, None]
        factors = jnp.where(is_new, unit * _first_factors(found, factors.shape), factors)
        slopes = ratio(_partners(factors, lesson.scene), unit)
        added = weight * (curvature + errors.excess[:outputs]) * dot(slopes, slopes)
        evidence = faded(evidence, now.span_since(found.stamp)[:, None])
        rates = 1 / (evidence + 1 / _PRIOR)
        ungated = ratio(error - curvature * (1 - self.gate) * products, noise)
        step = weight * ungated / (1 + _CAUTION * jnp.sum(rates * added, axis=0))
        factors += unit * (step * rates)[..., None] * slopes
        largest = root(errors.span[:outputs, None])
        factors = jnp.clip(factors, -largest, largest)

        evidence += jnp.minimum(added / factors.shape[-1], BODY**2)
        patch = found.visited(places, (evidence, factors.reshape(len(factors), -1)), lesson)
        return self.replace(payoff=payoff, power=power), {"table": [patch]}


def full_size(room: Room, outputs: int) -> int:
    """The most rows that a table for so many `outputs` should have."""
    return cells.count_rows(outputs * (1 + _rank(room)), NUMBERS)


def _rank(room: Room) -> int:
    return min(RANK, max(_ALL_FACTORS // room.fewest_outputs, 1))


def _contents(found: Cells, outputs: int) -> tuple[Array, Array]:
    """The evidence `[columns, outputs]`, and the factors `[columns, outputs, rank]`."""
    evidence, factors = found.contents[:, :outputs], found.contents[:, outputs:]
    return evidence, factors.reshape(len(factors), outputs, -1)


def _partners(factors: Array, scene: Scene) -> Array:
    """What each category's factors are multiplied by. More columns do not make it larger."""
    others = jnp.where(scene.has_category[:, None, None], factors.sum(axis=0) - factors, 0)
    return others / jnp.sqrt(jnp.maximum(scene.used.categories - 1, 1).astype(factors.dtype))


def _first_factors(found: Cells, shape: tuple[int, ...]) -> Array:
    keys = hashed(*found.key.T)[:, None, None]
    return _FIRST_SIZE * (2 * dice(keys, shape[1:], found.key.dtype) - 1)
