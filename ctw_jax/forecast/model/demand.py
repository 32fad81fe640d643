"""Two cases in which a plain forecast beats the model: mostly-zero demand, and repeated rows."""

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.forecast.model.running import Duel

_MEMORY = 100  # Whether a series is mostly zero is judged from about this many rows.


class Demand(Frozen):
    """What shows either case.

    Attributes:
      zeros: the recent shares of the values that were zero, and of those that were not.
      against_zero: the errors of forecasting zero, and of the model.
      copies: how many more of the repeated times have repeated the target too than have not.
    """

    zeros: Duel
    against_zero: Duel
    copies: Array

    @classmethod
    def start(cls) -> "Demand":
        """Returns the state before the first row."""
        return cls(Duel.start(), Duel.start(), jnp.zeros(()))

    @property
    def is_mostly_zero(self) -> Array:
        """Whether the median is zero, and the model is not clearly better than that."""
        (zeros, others), (of_zero, of_model) = self.zeros.errors, self.against_zero.errors
        chance = 1 / jnp.sqrt(jnp.clip(self.against_zero.count, 1, _MEMORY))
        return (zeros + chance >= others) & (zeros > 0) & (of_model >= (1 - chance) * of_zero)

    def add(self, value: Array, forecast: Array, learns: Array, repeat: Array) -> "Demand":
        """Takes in a row. One that repeats its time is a copy unless it `learns`."""
        errors = jnp.abs(jnp.stack([value, value - forecast]))
        return Demand(
            self.zeros.add(jnp.stack([value == 0, value != 0]), learns, _MEMORY),
            self.against_zero.add(errors, learns & (self.zeros.count > 0), _MEMORY),
            self.copies + jnp.where(repeat, jnp.where(learns, -1, 1), 0),
        )
