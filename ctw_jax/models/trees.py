"""The trees of a model. Each is a CTW bettor whose context is a row's way down random splits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax._xla.rows import read_rows_now
from ctw_jax.contexts.splits import Patch, SplitTree, Walk
from ctw_jax.learners.ctw import Nodes
from ctw_jax.learners.feature_coins import FeatureCoins
from ctw_jax.models.constants import CLOSE, LONG

Tables = tuple[Array, Array]  # These are the tables of the splits and of the bettors.
Patches = tuple[Patch, Patch]


class Tree(Frozen):
    """One tree. A model stacks them along axes of outputs and trees, and uses them under `vmap`.

    The features of a node are the sides of its centre on which the row lies, and a 1.

    Attributes:
      splits: the context.
      table: a row for each node, with its sums, then its squares, and then its log beta.
      wealth: the tree plays this times its bet.
    """

    splits: SplitTree
    table: Array
    wealth: Array

    @staticmethod
    def start(depth: int, dim: int, key: Array, dtype: np.dtype) -> "Tree":
        table = jnp.zeros((2 << depth, dim + 3), dtype)
        return Tree(SplitTree.start(depth, dim, key, dtype), table, jnp.zeros((), dtype))

    @property
    def log_betas(self) -> Array:
        return self.table[..., -1]

    def play(self, x: Array, units: Array) -> tuple[Array, tuple[Walk, Nodes]]:
        """Returns the tree's action for the row `x`, and the path that `learn` needs."""
        walk = self.splits.walk(x, CLOSE * units)
        rows = read_rows_now(self.table, walk.index)
        features = jnp.pad(walk.sides, [(0, 0), (0, 1)], constant_values=1)
        coins = FeatureCoins(rows[:, :-2], rows[:, -2], features, features)
        nodes = Nodes(coins, CompensatedSum(rows[:, -1], None), self.splits.shape)
        return self.wealth * nodes.bet(), (walk, nodes)

    def learn(
        self, path: tuple[Walk, Nodes], x: Array, coin: Array, floor: Array, usable: Array
    ) -> tuple[Array, Patches]:
        """Returns the wealth after `coin`, which is at least `floor`, and the rows that change."""
        walk, nodes = path
        nodes, winnings = nodes.settle(coin, LONG)
        rows = jnp.column_stack([nodes.coins.sums, nodes.coins.squares, nodes.log_betas.value])
        patches = self.splits.grow(walk, x, jnp.abs(coin), usable), walk.patch(rows, usable)
        return jnp.maximum(self.wealth * winnings, floor), patches


def patched(tables: Tables, patches: Patches, write: Callable[..., Array]) -> Tables:
    """Applies the patches of all trees to their stacked tables."""
    splits, nodes = (jax.vmap(jax.vmap(write))(t, *p) for t, p in zip(tables, patches, strict=True))
    return splits, nodes
