"""KT's bet, carried over to a bettor that sees features before each coin, which is a number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.solving import dot

_LARGEST_BET = 0.9  # A bet, and what a round wins or loses, is at most this share of the wealth.


class Coin(NamedTuple):
    """An error in some unit. It may be larger than 1, as a mean must be learned from whole errors.

    Attributes:
      value: what is added to a bettor's sums.
      square: what is added to its squares.
      limit: a wealth is paid on at most this much of the value, so that one error cannot double it.
    """

    value: Array
    square: Array
    limit: float = 1.0

    def winnings(self, bets: Array) -> Array:
        """The factor by which `bets` multiply a wealth. It is cut, so nobody goes bankrupt."""
        won = jnp.clip(self.value, -self.limit, self.limit) * bets
        return 1 + jnp.clip(won, -_LARGEST_BET, _LARGEST_BET)


class FeatureCoins(Frozen):
    """What some bettors know in one round. It can stand in for `Coins` in the nodes of CTW.

    With the coins c and the features f of the past, a bettor that now sees f bets

        <sum of c f, f> / (sum of |c f|^2 + prior)

    The sum of squares takes the place of KT's count, so small coins teach as quickly as large ones.
    Such a bet has no potential in closed form, so its wealth stands in for that.

    Attributes:
      sums: the sums of c f, `[..., features]`.
      squares: the sums of their squared norms, `[...]`.
      features: this round's f.
      duals: M f, where the inner product is that of a matrix M. For the usual one, this is f.
      prior: a bettor starts as if its squares added up to this, where KT has 1.
    """

    sums: Array
    squares: Array
    features: Array
    duals: Array
    prior: float = static()

    def bets(self) -> Array:
        """Returns each bettor's bet on this round's coin, `[...]`."""
        bets = dot(self.sums, self.duals) / (self.squares + self.prior)
        return jnp.clip(bets, -_LARGEST_BET, _LARGEST_BET)

    def ratios(self, coin: Coin) -> Array:
        """Returns the factor `[...]` by which `coin` multiplies each bettor's wealth."""
        return coin.winnings(self.bets())

    def add(self, coin: Coin, memory: Array | float) -> "FeatureCoins":
        """Returns the statistics after `coin`. They cover about `memory` rounds."""
        memory = jnp.asarray(memory, self.sums.dtype)
        return self.replace(
            sums=faded(self.sums, memory[..., None]) + coin.value[..., None] * self.features,
            squares=faded(self.squares, memory) + coin.square * dot(self.features, self.duals),
        )
