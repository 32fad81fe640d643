"""How large the effects of a term are taken to be before any row has shown them.

A prior is a variance over that of the noise, and an effect is shrunk toward 0 as by a ridge of 1
over it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax.models.rule.clock import Moment

_RANGE = 1e-5, 3.0  # Unless a term says otherwise, a prior stays within this range,
_RATE = 0.2  # and a payoff moves its log by this, over the root of the number of rows.
BRISK = 3  # A prior that all of a term's effects share has far to go, and has this pace.
_MEMORY = 1000  # The size of the payoffs is that of about so many rows.


def paid(
    priors: Array, payoffs: Array, payoff: Array, now: Moment, pace: Any = 1, limits: Any = _RANGE
) -> tuple[Array, Array]:
    """Returns the priors and the mean square of the payoffs after one more `payoff`.

    The payoff says whether larger effects would have won, and it moves the prior that way.
    """
    payoffs = payoffs + (payoff**2 - payoffs) / jnp.minimum(now.rows, _MEMORY)
    change = pace * _RATE * ratio(payoff, jnp.sqrt(payoffs * now.rows))
    return jnp.clip(priors * jnp.exp(change), *limits), payoffs
