"""Categories as side information. Each selects a cell of a table, which holds what it adds."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.sums import faded
from ctw_jax.models.room import Room
from ctw_jax.models.rule import cells, priors
from ctw_jax.models.rule.brackets import rounded
from ctw_jax.models.rule.cells import Cells
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

SLOPES = 8  # A category has its own slope on each of so many numeric features, from the first.
NUMBERS = 2_400_000  # The table has at most about this many numbers, for all columns together.
_COMMON = 50  # From one pass to the next, a category with so many rows keeps as much evidence.
_FIRST_PRIORS = 0.05, 0.001  # The variance of effects and of slopes at first, over the noise's.


class Found(NamedTuple):
    """A row's categories.

    Attributes:
      places: the place of each in the table.
      cells: their cells. That of a new category is empty.
      features: what each term is multiplied by, which is 1 for an effect.
    """

    places: Array
    cells: Cells
    features: Array


def contents(found: Cells, outputs: int) -> tuple[Array, Array]:
    """Returns what the cells hold.

    That is the loss's second derivative in each output, added up over the category's rows, and the
    category's terms. Those are what it adds to each output, and then its slopes.
    """
    return found.contents[..., :outputs], found.contents[..., outputs:]


class Categories(Term):
    """What is known of all columns of categories.

    Attributes:
      table: a row for each of the `Cells`.
      priors: those of each column's terms, `[columns, terms]`, as in `priors.py`.
      payoffs: the mean square of their payoffs.
    """

    table: Array
    priors: Array
    payoffs: Array

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self | None:
        columns, outputs = room.categories, room.target.learned_outputs
        if not columns:
            return None
        terms = outputs + _count_slopes(room)
        rows = room.tables.categories or full_size(room, room.fewest_outputs)
        table = jnp.zeros((rows, cells.HEAD + outputs + terms), dtype)
        first_priors = jnp.tile(_first_priors(terms, outputs, dtype), (columns, 1))
        return cls(table, first_priors, jnp.zeros((columns, terms), dtype))

    def read(self, scene: Scene) -> Reading:
        """The trees are offered each category's effect on each of the target's outputs."""
        outputs = scene.target.learned_outputs
        places, found = cells.find(self.table, scene)
        # An effect beyond the span was learned from other targets, before the model was lost.
        found = found.kept(jnp.abs(contents(found, outputs)[1][:, 0]) <= scene.span)
        _, terms = contents(found, outputs)
        numbers = ratio(scene.numbers.body, scene.units)
        features = jnp.concatenate([jnp.ones(outputs, terms.dtype), numbers])[: terms.shape[-1]]
        share, effects = _by_output(terms * features, outputs), terms[:, : scene.target.outputs]
        return Reading(share, Found(places, found, features), offers=(effects.ravel(),))

    def for_another_pass(self) -> Self:
        """A common category hardly knows its own rows. It keeps its terms, and counts anew.

        If it started from 0, the trees would learn to make up for that, and would then be thrown by
        each small change in its effect.
        """
        table = np.array(self.table)
        found = Cells.of(table)
        table[found.rows < _COMMON] = 0
        outputs = table.shape[1] - cells.HEAD - self.priors.shape[1]
        curvature, _ = contents(found, outputs)
        curvature *= _COMMON / np.maximum(found.rows, _COMMON)[:, None]
        found.rows[:] = 0
        return self.replace(table=table)

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        table = self.table.copy()
        _, terms = contents(Cells.of(table), len(shares))
        terms *= np.append(shares, np.full(terms.shape[1] - len(shares), shares[0]))
        return self.replace(table=table)

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        """Returns the priors after a row, and its cells after a Newton step."""
        places, found, features = reading.notes
        features = rounded(features)  # The slopes of a category of one row are in proportion to it.
        errors, now = lesson.errors, lesson.scene.now
        outputs = len(errors.of_fit)
        curvature, terms = contents(found, outputs)

        def by_term(values: Array) -> Array:
            """Slopes belong to the first output."""
            slopes = jnp.repeat(values[..., :1], len(features) - outputs, axis=-1)
            return jnp.concatenate([values, slopes], axis=-1)

        weight = now.weight * errors.weight
        push, unit = by_term(weight * errors.of_line) * features, by_term(errors.unit)
        payoff = ratio(push, unit) * ratio(terms, unit)
        variances, payoffs = priors.paid(self.priors, self.payoffs, payoff, now)
        first_priors = _first_priors(len(features), outputs, variances.dtype)
        variances = jnp.where(errors.is_lost, first_priors, variances)

        added = weight * (errors.curvature + errors.excess)
        curvature = faded(curvature, now.span_since(found.stamp)[:, None]) + added
        rates = lesson.scene.has_category[:, None] / (by_term(curvature) + 1 / variances)
        # Together, the steps of all categories must not pass the target.
        reach = _by_output(rates * features**2, outputs) * added
        terms += rates * push / by_term(jnp.maximum(reach, 1))
        terms = jnp.clip(terms, -by_term(errors.span), by_term(errors.span))

        patch = found.visited(places, (curvature, terms), lesson)
        return self.replace(priors=variances, payoffs=payoffs), {"table": [patch]}


def full_size(room: Room, outputs: int) -> int:
    """The most rows that a table for so many `outputs` should have."""
    return cells.count_rows(2 * outputs + _count_slopes(room), NUMBERS)


def _count_slopes(room: Room) -> int:
    return SLOPES if room.fewest_outputs == 1 else 0


def _first_priors(terms: int, outputs: int, dtype: np.dtype) -> np.ndarray:
    return np.where(np.arange(terms) < outputs, *_FIRST_PRIORS).astype(dtype)


def _by_output(terms: Array, outputs: int) -> Array:
    """Adds up `terms` `[columns, terms]`. The slopes go to the first output."""
    totals = terms.sum(axis=0)
    return totals[:outputs] + jnp.where(jnp.arange(outputs) == 0, totals[outputs:].sum(), 0)
