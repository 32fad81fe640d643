"""The interface of a term, which is one part of the sum that a model predicts."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.rows import Patch
from ctw_jax.models.room import Room, Row, Used
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.columns import Columns, Numbers
from ctw_jax.models.rule.quantiles import Band
from ctw_jax.models.rule.targets import Errors, Target

Patches = dict[str, list[Patch]]  # These are the patches for each table, by its path.


class Scene(NamedTuple):
    """A row, as a term sees it before its target is known.

    Attributes:
      row: the row as it came.
      numbers: its numeric features, as bodies and tails.
      columns: what is known of those features.
      now: the row's weight and its place in time.
      target: the kind of target.
      used: how much of the row and of the outputs is in use.
      span: the largest effect on the first output that can be believed.
      offers: those of the terms that have been read so far.
    """

    row: Row
    numbers: Numbers
    columns: Columns
    now: Moment
    target: Target
    used: Used
    span: Array
    offers: tuple[Array, ...] = ()

    @property
    def units(self) -> Array:
        """The unit of each numeric feature, or 0 where there is none yet."""
        return self.columns.units.known

    @property
    def has_category(self) -> Array:
        """Whether each column of categories is in use."""
        return jnp.arange(len(self.row.codes), dtype=np.int32) < self.used.categories

    def widened(self, share: Array) -> Array:
        """Turns a share of the outputs that stand for the target into one of all outputs."""
        return jnp.pad(share, (0, self.target.learned_outputs - len(share)))


class Reading(NamedTuple):
    """What a term makes of a row.

    Attributes:
      share: what it adds to each output.
      notes: whatever it found on the way and needs again to learn.
      offers: vectors on which the trees may split, as they do on the row's numbers.
    """

    share: Array
    notes: Any = None
    offers: tuple[Array, ...] = ()


class Lesson(NamedTuple):
    """A row, once its target is known. All terms learn from the one error of their sum.

    Attributes:
      scene: the row as the terms read it.
      weight: what the row counts as. The scene's is less while another term is in doubt.
      columns: what is known of the features after it.
      fit: the sum of the terms through the link, for the outputs that stand for the target.
      errors: the errors of that sum.
      kept: the part of each error that a quick term may learn. In a batch it is not the whole.
      rise: a step of the line's level, as in `Sorting`. A wary model's levels take no other.
      batch: the terms of the batch that the row is in.
      band: the row's quantiles, if the model has any.
    """

    scene: Scene
    weight: Array
    columns: Columns
    fit: Array
    errors: Errors
    kept: Array
    rise: Array
    batch: Batch
    band: Band | None

    def bounded(self, slopes: Array, steps: Array) -> Array:
        """Cuts `slopes` `[outputs, features]`, so that no step moves an output beyond its span."""
        steepest = self.errors.span[: len(slopes), None] / jnp.where(steps > 0, steps, 1)
        return jnp.where(steps > 0, jnp.clip(slopes, -steepest, steepest), slopes)


class Term(Frozen):
    """One term of a model's sum. docs/architecture.md shows how to add one."""

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self | None:
        """Returns the term before the first row, when it adds 0, or None if it is of no use."""
        raise NotImplementedError

    def read(self, scene: Scene) -> Reading:
        """Returns its share of the sum for a row."""
        raise NotImplementedError

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        """Returns the term after a row. A field named `table` stays as it was, and gets patches."""
        raise NotImplementedError

    def doubt(self, reading: Reading, errors: Errors) -> Array | float:
        """Returns the variance of its share over that of the noise, if that can be large."""
        return 0.0

    def for_another_pass(self) -> Self:
        """Returns the term without whatever would know a row's own target when it comes again."""
        return self

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        """Multiplies what it adds to each output by its share. Its arrays are in NumPy.

        A term that is linear in the numbers then adds the `slopes` `[outputs, numbers]` to its own.
        """
        return self

    def raised(self, shifts: np.ndarray) -> Self:
        """Adds `shifts` to the outputs, if this is the term that holds their level."""
        return self
