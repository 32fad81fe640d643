"""The CTW bettors of a model. A row's way down each tree of splits is that tree's context."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax._xla.solving import dot
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.learners.ctw import Nodes, weigh
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.coins import Coin, FeatureCoins
from ctw_jax.models.rule.splits import CANDIDATES, Review, Walk, at_level
from ctw_jax.models.rule.targets import CARE

LEAST_WEALTH = 15  # After n rows, the trees have a wealth of at least this many units over n.
_PRIOR = 12  # A node starts as if its coins' squares added up to this.


class Outcome(NamedTuple):
    """What a row shows to the bettors of each output, as in `Errors` and `Coin`."""

    error: Array
    weight: Array
    unit: Array
    span: Array
    variance: Array
    curvature: Array
    roughness: Any = 0.0
    limit: float = 1.0


class Bettors(Frozen):
    """A bettor for each output in each node of the trees. The trees of an output share a wealth.

    The features of a node are the sides of its candidates, any that all nodes share, and a 1.

    Attributes:
      table: each bettor's sums, then its squares and its log beta, `[nodes, outputs, width]`.
      wealth: an output's action is this times the mean of its trees' bets.
    """

    table: Array
    wealth: Array

    @staticmethod
    def start(trees: int, depth: int, outputs: int, shared: int, dtype: np.dtype) -> "Bettors":
        table = jnp.zeros((trees * 2 << depth, outputs, CANDIDATES + shared + 3), dtype)
        return Bettors(table, jnp.zeros(outputs, dtype))

    def read(self, walk: Walk, shape: TreeShape, *shared: Array) -> Nodes:
        """Returns the bettors on a row's way, as `[levels, trees, outputs]`."""
        rows = read_rows_now(self.table, walk.places)
        rest = jnp.concatenate([*shared, jnp.ones(1, rows.dtype)])
        rest = jnp.broadcast_to(rest, (*walk.places.shape, len(rest)))
        features = jnp.concatenate([walk.sides, rest], axis=-1)[:, :, None]
        coins = FeatureCoins(rows[..., :-2], rows[..., -2], features, features, _PRIOR)
        return Nodes(coins, CompensatedSum(rows[..., -1], None), shape)

    def action(self, nodes: Nodes) -> Array:
        """Returns what the trees add to each output."""
        return self.wealth * nodes.bet().mean(axis=0)

    def learn(
        self, nodes: Nodes, walk: Walk, outcome: Outcome, review: Review, now: Moment
    ) -> tuple["Bettors", list[Patch]]:
        """Returns the wealth after a row, and the patches for the table."""
        weight, coin = now.weight * outcome.weight, ratio(outcome.error, outcome.unit)
        # With the coin's own square alone, a rare large coin would silence a node for long.
        square = weight * (coin**2 + outcome.variance) / 2
        whole = Coin(weight * coin, square, outcome.limit)
        bet = nodes.bet().mean(axis=0)
        least = LEAST_WEALTH * outcome.unit / (now.rows + 1 + CARE * outcome.roughness)
        wealth = jnp.maximum(self.wealth * whole.winnings(bet), least)
        # However long it has won, no wealth may stake more than its output's whole span.
        wealth /= jnp.maximum(ratio(wealth * jnp.abs(bet), outcome.span), 1)

        # The divisor keeps the trees together from passing the target.
        gain = ratio(self.wealth * _gain(nodes), outcome.unit)
        reach = now.heft * outcome.weight * outcome.curvature * gain
        span = now.span_since(walk.nodes.stamp)[..., None]
        damped = whole.value / (1 + reach)
        nodes, _ = nodes.settle(whole._replace(value=damped), span)

        sums, squares, log_betas = nodes.coins.sums, nodes.coins.squares, nodes.log_betas.value
        is_level = np.arange(sums.shape[-1]) == sums.shape[-1] - 1
        sums -= jnp.where(is_level, (now.is_wary * damped)[:, None], 0)
        on_way = Patch(walk.places, (sums, jnp.stack([squares, log_betas], axis=-1)))
        sums, squares, log_betas = at_level(review.level, (sums, squares, log_betas))
        swapped = jnp.pad(review.swapped, [(0, 0), (0, sums.shape[-1] - CANDIDATES)])
        sums = jnp.where(swapped[:, None], 0, sums)
        log_betas = jnp.where(review.has_split[:, None], 0, log_betas)
        reviewed = Patch(review.place, (sums, jnp.stack([squares, log_betas], axis=-1)))
        empty = jnp.zeros((*review.children.shape, *self.table.shape[1:]), sums.dtype)
        return self.replace(wealth=wealth), [on_way, reviewed, Patch(review.children, (empty,))]


def _gain(nodes: Nodes) -> Array:
    """How far a coin of 1 would move the mean of the trees' bets on the same row."""
    coins = nodes.coins
    own = dot(coins.features, coins.duals) / (coins.squares + coins.prior)
    return weigh(nodes.log_betas.value, own)[0].mean(axis=0)
