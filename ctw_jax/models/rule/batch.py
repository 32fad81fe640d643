"""The terms on which a row is learned, if its target came late or together with others."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import faded
from ctw_jax.models.room import Room
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.targets import Errors

KEPT = 0.25  # Quick terms learn this share of a batch's total error.
_SURGE_ROWS = 2  # A surge is the mean error of about so many late rows,
_WITHHELD = 0.85  # and the next one does not teach this share of it.
_LATER = 3  # Other rows count as late until their errors are so many times those of the late ones,
_WAIT_MEMORY = 1000  # among about so many rows.


class Batch(NamedTuple):
    """What a row must know of its batch. `running/batches.py` says why.

    Attributes:
      late: whether its target came after later rows were predicted, as those of a batch do.
      is_paid: whether the floor's bettor has already been paid for it.
      ceiling: the highest rate that each output of the line may have.
      served: how far the fit that the row was served stands in for the model's present one.
      kept: the shares of a positive and of a negative error that the trees learn, `[2, outputs]`.
      shock: the error that all rows of the batch share.
    """

    late: Any
    is_paid: Any
    ceiling: Any
    served: Any
    kept: Any
    shock: Any

    @staticmethod
    def none(room: Room, dtype: np.dtype) -> "Batch":
        """The terms for a row whose target came at once."""
        zero, ones = np.zeros((), dtype), np.ones((2, room.target.learned_outputs), dtype)
        return Batch(np.False_, np.False_, ones[0], zero, ones, zero)

    @staticmethod
    def alone(room: Room, dtype: np.dtype, late: Any) -> "Batch":
        """The terms for a row that comes by itself. It may be `late`."""
        return Batch.none(room, dtype).delayed(late)

    def delayed(self, late: Any) -> "Batch":
        """If `late`, the same terms with nothing staked on recency."""
        return self._replace(late=self.late | late, ceiling=self.ceiling * ~late)

    def shares(self, errors: Array, now: Moment) -> Array:
        """Those of a row's `errors` that quick terms learn. If the model is wary, all terms do."""
        in_batch = jnp.where(errors > 0, self.kept[0], self.kept[1])
        return jnp.where(now.is_wary & ~self.is_paid, KEPT, in_batch)


class Surge(Frozen):
    """The error that late rows have lately shared, as a day's frauds do if they come one by one.

    Their order says nothing of the rows to come, so most of it is withheld from the terms. That
    scales the total of all errors, whatever their sign, so it causes no bias. It would if only one
    class came late, as the views with no click do, so the rows between late ones count as late too.

    Attributes:
      errors: the mean of the last few.
      wait: how large the errors of other rows may yet be in all, while those count as late.
    """

    errors: Array
    wait: Array

    @staticmethod
    def start(room: Room, dtype: np.dtype) -> "Surge":
        return Surge(jnp.zeros(room.target.learned_outputs, dtype), jnp.zeros((), dtype))

    def withhold(self, errors: Errors, batch: Batch, now: Moment) -> tuple["Surge", Errors]:
        """Returns the surge after a row, and the errors that the terms are to learn from it."""
        is_alone = batch.late & ~batch.is_paid
        sizes = jnp.abs(ratio(errors.of_fit, errors.large))[: len(errors.served)]
        size = jnp.minimum(sizes.sum(), 1)
        wait = faded(self.wait, _WAIT_MEMORY) + jnp.where(is_alone, _LATER * size, -size)

        is_late = (is_alone | (wait > 0)) & ~now.is_wary
        withheld = jnp.where(is_late, _WITHHELD * self.errors, 0)
        is_kept = is_late & (errors.rarity == 0)  # A spike is learned slowly as it is.
        mean = jnp.where(is_kept, self.errors + (errors.of_fit - self.errors) / _SURGE_ROWS, 0)
        left = errors._replace(of_fit=errors.of_fit - withheld, of_line=errors.of_line - withheld)
        return Surge(mean, jnp.maximum(wait, 0)), left
