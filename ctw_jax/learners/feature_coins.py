"""KT's bet, carried over to a bettor that sees features before each coin, which is a number."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import faded

PRIOR = 4  # A bettor starts as if its coins' squares added up to this, where KT has 1.
LARGEST_BET = 0.9  # No round can then take more than this share of the wealth.


class FeatureCoins(Frozen):
    """What some bettors know in one round. It can stand in for `Coins` in the nodes of CTW.

    With the coins c and the features f of the past, a bettor that now sees f bets

        <sum of c f, f> / (sum of |c f|^2 + PRIOR)

    The sum of squares takes the place of KT's count, so small coins teach as quickly as large ones.
    Such a bet has no potential in closed form, so its wealth stands in for that.

    Attributes:
      sums: the sums of c f, `[..., dim]`.
      squares: the sums of their squared norms, `[...]`.
      features: this round's f.
      duals: M f, where the inner product is that of a matrix M. For the usual one, this is f.
    """

    sums: Array
    squares: Array
    features: Array
    duals: Array

    def bets(self) -> Array:
        """Returns each bettor's bet on this round's coin, `[...]`."""
        bets = jnp.sum(self.sums * self.duals, axis=-1) / (self.squares + PRIOR)
        return jnp.clip(bets, -LARGEST_BET, LARGEST_BET)

    def ratios(self, coin: Array) -> Array:
        """Returns the factor `[...]` by which `coin` multiplies each bettor's wealth."""
        return 1 + coin * self.bets()

    def add(self, coin: Array, memory: ArrayLike) -> "FeatureCoins":
        """Returns the statistics after `coin`. They cover about `memory` rounds."""
        square = coin**2 * jnp.sum(self.features * self.duals, axis=-1)
        return self.replace(
            sums=faded(self.sums, memory) + coin[..., None] * self.features,
            squares=faded(self.squares, memory) + square,
        )
