"""The terms on which a row is learned, if its target came late or together with others."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.room import Room
from ctw_jax.models.rule.targets import Errors

_SURGE_ROWS = 2  # A surge is the mean error of about so many late rows,
_WITHHELD = 0.85  # and the next one does not teach this share of it.


class Batch(NamedTuple):
    """What a row must know of its batch. `running/batches.py` says why.

    Attributes:
      late: whether its target came after later rows were predicted, as those of a batch do.
      is_paid: whether the floor's bettor has already been paid for it.
      ceiling: the highest rate that each output of the line may have.
      served: how far the fit that the row was served stands in for the model's present one.
      kept: the shares of a positive and of a negative error that the trees learn, `[2, outputs]`.
      level: the further shares that the line and the nodes' levels learn of theirs.
      shock: the error that all rows of the batch share.
    """

    late: Any
    is_paid: Any
    ceiling: Any
    served: Any
    kept: Any
    level: Any
    shock: Any

    @staticmethod
    def none(room: Room, dtype: np.dtype) -> "Batch":
        """The terms for a row whose target came at once."""
        zero, ones = np.zeros((), dtype), np.ones((2, room.target.learned_outputs), dtype)
        return Batch(np.False_, np.False_, ones[0], zero, ones, ones, zero)

    @staticmethod
    def alone(room: Room, dtype: np.dtype, late: Any) -> "Batch":
        """The terms for a row that comes by itself. If it is `late`, the line's rate is low."""
        prompt = Batch.none(room, dtype)
        return prompt._replace(late=late, ceiling=prompt.ceiling * ~late)


class Surge(Frozen):
    """The error that late rows have lately shared, as a day's frauds do if they come one by one.

    Their order says nothing of the rows to come, so most of it is withheld from the terms. That
    scales the total of all errors, whatever their sign, so it causes no bias.
    """

    errors: Array

    @staticmethod
    def start(room: Room, dtype: np.dtype) -> "Surge":
        return Surge(jnp.zeros(room.target.learned_outputs, dtype))

    def withhold(self, errors: Errors, batch: Batch) -> tuple["Surge", Errors]:
        """Returns the surge after a row, and the errors that the terms are to learn from it."""
        is_alone = batch.late & ~batch.is_paid
        withheld = jnp.where(is_alone, _WITHHELD * self.errors, 0)
        is_kept = is_alone & (errors.rarity == 0)  # A spike is learned slowly as it is.
        mean = jnp.where(is_kept, self.errors + (errors.of_fit - self.errors) / _SURGE_ROWS, 0)
        left = errors._replace(of_fit=errors.of_fit - withheld, of_line=errors.of_line - withheld)
        return Surge(mean), left
