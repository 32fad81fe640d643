"""The linear part of a model. It takes Newton steps, at a rate that is a coin bettor's wealth."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.solving import solve
from ctw_jax.learners.feature_coins import FeatureCoins
from ctw_jax.models.constants import BLOCK, BOLDNESS, OWN, RIDGE, SHORT


class Covariance(Frozen):
    """The features' covariance within blocks, so that its cost is in proportion to their number.

    Attributes:
      scales: the larger of each feature's unit and its standard deviation.
      blocks: the covariance of the features over their scales, `[blocks, width, width]`.
    """

    scales: Array
    blocks: Array

    @staticmethod
    def start(dim: int, dtype: np.dtype) -> "Covariance":
        count = -(-dim // BLOCK)
        width = -(-dim // count)
        return Covariance(jnp.zeros(dim, dtype), jnp.zeros((count, width, width), dtype))

    def deviations(self) -> Array:
        """Returns each feature's standard deviation."""
        diagonal = jnp.sum(self.blocks * np.eye(self.blocks.shape[-1], dtype=bool), axis=-1)
        return self.scales * jnp.sqrt(diagonal.ravel()[: len(self.scales)])

    def add(self, deviations: Array, units: Array, share: Array) -> "Covariance":
        """Returns the covariance after a row, which gets `share` of the weight."""
        scales = jnp.maximum(units, self.deviations())
        change, z = (self._in_blocks(ratio(x, scales)) for x in (self.scales, deviations))
        old = self.blocks * change[:, None] * change[..., None]
        return Covariance(scales, (1 - share) * (old + share * z[:, None] * z[..., None]))

    def whiten(self, deviations: Array, share: Array) -> tuple[Array, Array]:
        """Returns the scaled features followed by a 1, and those times the inverse covariance."""
        z = ratio(deviations, self.scales)
        duals = jax.vmap(solve, (0, 0, None))(self.blocks, self._in_blocks(z), RIDGE * share)
        return jnp.append(z, 1), jnp.append(duals.ravel()[: len(z)], 1)

    def _in_blocks(self, vector: Array) -> Array:
        count, width, _ = self.blocks.shape
        return jnp.pad(vector, (0, count * width - len(vector))).reshape(count, width)


class Line(Frozen):
    """A linear function for each output.

    At the rate 1 / rows, this is recursive least squares. A bettor stakes the rate on the model's
    next error pointing the way that the line has lately moved. It wins while the line lags behind a
    change, and loses while the line chases noise, or a pattern that the trees already have.

    Attributes:
      covariance: that of the features.
      weights: a slope for each feature in its own units, and last the value at their mean.
      rate: the bettor's wealth.
      sums: the bettor's statistics, as in `FeatureCoins`.
      squares: the same.
    """

    covariance: Covariance
    weights: Array
    rate: Array
    sums: Array
    squares: Array

    @staticmethod
    def start(outputs: int, dim: int, dtype: np.dtype) -> "Line":
        vectors, numbers = jnp.zeros((outputs, dim + 1), dtype), jnp.zeros(outputs, dtype)
        return Line(Covariance.start(dim, dtype), vectors, numbers, vectors, numbers)

    def value(self, deviations: Array) -> Array:
        """Returns the outputs for a row that has these `deviations` from the mean."""
        return jnp.sum(self.weights * jnp.append(deviations, 1), axis=-1)

    def recentred(self, shift: Array) -> "Line":
        """Returns the same function, after the features' mean has moved by `shift`."""
        return self.replace(weights=jnp.column_stack([self.weights[:, :-1], self.value(shift)]))

    def learn(
        self,
        deviations: Array,
        units: Array,
        share: Array,
        coins: tuple[Array, Array],
        reach: Array,
    ) -> "Line":
        """Returns the line after a row.

        Args:
          deviations: the row's distance from the mean of the earlier rows.
          units: the features' units.
          share: the row's weight in running means.
          coins: each output's error as a coin: that which the line learns from, and that of the
            line and the trees together.
          reach: how far a full Newton step moves an output for a coin of 1.
        """
        own, joint = coins
        covariance = self.covariance.add(deviations, units, share)
        features, duals = covariance.whiten((1 - share) * deviations, share)
        bettor = FeatureCoins(self.sums, self.squares, features, duals)
        winnings = bettor.replace(duals=BOLDNESS * duals).ratios(joint + OWN * (own - joint))
        rate = jnp.clip(self.rate * winnings, share, 1)
        bettor = bettor.add(own, SHORT)
        # The divisor keeps a step from passing the target, however unusual the row is.
        moves = own * reach * rate / (1 + rate * jnp.sum(features * duals))
        weights = self.weights + moves[:, None] * ratio(duals, jnp.append(covariance.scales, 1))
        return Line(covariance, weights, rate, bettor.sums, bettor.squares)
