"""Labels as side information. Each selects a cell of a table, which holds what it adds.

A cell also holds its label's code, so no label is ever mistaken for another. A code has its place
among a few cells, and a new one takes the cell that has had the fewest rows of late. So the table
keeps the labels that matter most, however many there are.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.hashing import hashed
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax.models.codes import LIMBS
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule.targets import Target
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene

SLOPES = 8  # A label has its own slope on each of so many numeric features, from the first.
NUMBERS = 2_400_000  # The table has at most this many numbers, for all columns of labels together.
_MOST_CELLS = 2**17
_WAYS = 4  # A code may be in any of this many cells.
# A cell's key is its code, and then 1 plus its column, so that an empty one has 0.
_KEY = LIMBS + 1
_FIRST_PRIORS = 0.05, 0.001  # The variance of effects and of slopes at first, over the noise's.
_PRIORS = 1e-5, 3.0  # A prior stays within this range.
_PRIOR_RATE = 0.2  # A payoff moves the log prior by this, over the root of the number of rows.
_PAYOFF_MEMORY = 1000


class Cells(NamedTuple):
    """Some cells, along leading axes. The table holds each as one row of floats.

    Attributes:
      key: the label's code and column.
      stamp: when the label was last seen.
      rows: how often it has been seen.
      curvature: the loss's second derivative in each output, added up over those rows.
      terms: what it adds to each output, and then its slopes.
    """

    key: Array
    stamp: Array
    rows: Array
    curvature: Array
    terms: Array

    @classmethod
    def of(cls, table: Array, outputs: int) -> "Cells":
        first_term = _KEY + 2 + outputs
        return cls(
            table[..., :_KEY],
            table[..., _KEY],
            table[..., _KEY + 1],
            table[..., _KEY + 2 : first_term],
            table[..., first_term:],
        )


class Found(NamedTuple):
    """A row's labels.

    Attributes:
      places: the place of each in the table.
      cells: their cells. That of a new label is empty.
      features: what each term is multiplied by, which is 1 for an effect.
    """

    places: Array
    cells: Cells
    features: Array


def table_shape(target: Target, numbers: int) -> tuple[int, int]:
    """The number of rows, which is a spare one and a power of two, and the width of each."""
    slopes = min(numbers, SLOPES) if target.outputs == 1 else 0
    width = _KEY + 2 + 2 * target.learned_outputs + slopes
    fitting = 1 << (max(NUMBERS // width, _WAYS).bit_length() - 1)
    return 1 + min(fitting, _MOST_CELLS), width


class Labels(Frozen):
    """What is known of all columns of labels.

    Attributes:
      table: a row for each of the `Cells`.
      priors: the variance that each column's terms are taken to have, `[columns, terms]`. A term is
        shrunk toward 0 as by a ridge of 1 over this. It grows while larger terms would have paid.
      payoffs: the mean square of those payoffs.
    """

    table: Array
    priors: Array
    payoffs: Array

    @classmethod
    def start(cls, layout: Layout, key: Array, dtype: np.dtype) -> Self | None:
        target, columns, numbers = layout.target, len(layout.categorical), layout.numbers
        if not columns:
            return None
        table, outputs = jnp.zeros(table_shape(target, numbers), dtype), target.learned_outputs
        terms = Cells.of(table, outputs).terms.shape[-1]
        priors = _first_priors(terms, outputs, dtype)
        return cls(table, jnp.tile(priors, (columns, 1)), jnp.zeros((columns, terms), dtype))

    def read(self, scene: Scene) -> Reading:
        """The trees are offered each label's effect on each output that stands for the target."""
        found = self._find(scene)
        share = _by_output(found.cells.terms * found.features, scene.target.learned_outputs)
        effects = found.cells.terms[:, : scene.target.outputs]
        return Reading(share, found, offers=(effects.ravel(),))

    def _find(self, scene: Scene) -> Found:
        codes, now, outputs = scene.row.codes, scene.now, scene.target.learned_outputs
        keys = jnp.column_stack([codes, jnp.arange(1, len(codes) + 1, dtype=codes.dtype)])
        first = 1 + (hashed(*keys.T) & np.uint32(len(self.table) - 1 - _WAYS)).astype(np.int32)
        rows = read_rows_now(self.table, first[:, None] + jnp.arange(_WAYS, dtype=np.int32))
        ways = Cells.of(rows, outputs)
        matches = jnp.all(ways.key == keys[:, None], axis=-1)
        recent_rows = faded(ways.rows, now.span_since(ways.stamp))
        way = lax.argmax(jnp.where(matches, 1, -recent_rows), 1, np.int32)
        row = jnp.take_along_axis(rows, way[:, None, None], 1, mode="clip")[:, 0]
        # An effect beyond the span was learned from other targets, before the model was lost.
        is_sound = jnp.abs(Cells.of(row, outputs).terms[:, 0]) <= scene.span
        cells = Cells.of(jnp.where((matches.any(axis=1) & is_sound)[:, None], row, 0), outputs)
        numbers = ratio(scene.numbers.body, scene.units)
        features = jnp.concatenate([jnp.ones(outputs, codes.dtype), numbers])
        return Found(first + way, cells._replace(key=keys), features[: cells.terms.shape[-1]])

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        """Returns the priors after a row, and its cells after a Newton step."""
        places, cells, features = reading.notes
        errors, now = lesson.errors, lesson.scene.now
        outputs = len(errors.of_fit)

        def by_term(values: Array) -> Array:
            """Slopes belong to the first output."""
            slopes = jnp.repeat(values[..., :1], len(features) - outputs, axis=-1)
            return jnp.concatenate([values, slopes], axis=-1)

        weight = now.weight * errors.weight
        push, unit = by_term(weight * errors.of_fit) * features, by_term(errors.unit)
        payoff = ratio(push, unit) * ratio(cells.terms, unit)
        share = 1 / jnp.minimum(now.rows, _PAYOFF_MEMORY)
        payoffs = self.payoffs + share * (payoff**2 - self.payoffs)
        change = _PRIOR_RATE * ratio(payoff, jnp.sqrt(payoffs * now.rows))
        priors = jnp.clip(self.priors * jnp.exp(change), *_PRIORS)
        first_priors = _first_priors(len(features), outputs, priors.dtype)
        priors = jnp.where(errors.is_lost, first_priors, priors)

        span, added = now.span_since(cells.stamp), weight * errors.curvature
        curvature = faded(cells.curvature, span[:, None]) + added
        rates = 1 / (by_term(curvature) + 1 / priors)
        # Together, the steps of all labels must not pass the target.
        reach = _by_output(rates * features**2, outputs) * added
        terms = cells.terms + rates * push / by_term(jnp.maximum(reach, 1))
        terms = jnp.clip(terms, -by_term(errors.span), by_term(errors.span))

        stamps = jnp.full_like(cells.stamp, now.stamp)
        rows = faded(cells.rows, span) + now.weight
        patch = Patch(places, (cells.key, stamps[:, None], rows[:, None], curvature, terms))
        return self.replace(priors=priors, payoffs=payoffs), {"table": [patch]}


def _first_priors(terms: int, outputs: int, dtype: np.dtype) -> np.ndarray:
    return np.where(np.arange(terms) < outputs, *_FIRST_PRIORS).astype(dtype)


def _by_output(terms: Array, outputs: int) -> Array:
    """Adds up `terms` `[columns, terms]`. The slopes go to the first output."""
    totals = terms.sum(axis=0)
    return totals[:outputs] + jnp.where(jnp.arange(outputs) == 0, totals[outputs:].sum(), 0)
