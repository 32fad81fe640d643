"""The terms on which a row is learned, if its target came together with others."""

from typing import Any, NamedTuple

import numpy as np

from ctw_jax.models.room import Room


class Batch(NamedTuple):
    """What a row must know of its batch. `running/batches.py` says why.

    Attributes:
      late: whether it is in one.
      ceiling: the highest rate that each output of the line may have.
      served: how far the fit that the row was served stands in for the model's present one.
      kept: the shares of a positive and of a negative error that the trees learn, `[2, outputs]`.
      shock: the error that all rows of the batch share.
    """

    late: Any
    ceiling: Any
    served: Any
    kept: Any
    shock: Any

    @staticmethod
    def none(room: Room, dtype: np.dtype) -> "Batch":
        """The terms for a row whose target came at once."""
        ones = np.ones((2, room.target.learned_outputs), dtype)
        return Batch(np.False_, ones[0], np.zeros((), dtype), ones, np.zeros((), dtype))
