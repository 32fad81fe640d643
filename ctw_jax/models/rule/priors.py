"""How large the terms of categories and words are taken to be before any row has shown them."""

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax.models.rule.clock import Moment

_RANGE = 1e-5, 3.0  # A prior stays within this range.
_RATE = 0.2  # A payoff moves the log prior by this, over the root of the number of rows.
_MEMORY = 1000  # The size of the payoffs is that of about so many rows.


def paid(priors: Array, payoffs: Array, payoff: Array, now: Moment) -> tuple[Array, Array]:
    """Returns the priors and the mean square of the payoffs after one more `payoff`.

    A prior is a variance over that of the noise, and a term is shrunk toward 0 as by a ridge of 1
    over it. The payoff says whether larger terms would have won, and it moves the prior that way.
    """
    payoffs = payoffs + (payoff**2 - payoffs) / jnp.minimum(now.rows, _MEMORY)
    change = _RATE * ratio(payoff, jnp.sqrt(payoffs * now.rows))
    return jnp.clip(priors * jnp.exp(change), *_RANGE), payoffs
