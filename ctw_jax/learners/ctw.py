"""Context-tree weighting (CTW): the mixture of KT over all suffix trees, in O(depth) a round."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen, PyTree, static
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax._xla.logarithm import log
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.given import GivenTree, given_tree
from ctw_jax.contexts.history import ContextTree, context_tree
from ctw_jax.contexts.quantizers import QuantizerLike
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.contexts.table import Table
from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import as_span, coin_bettor
from ctw_jax.learners.kt import Coins, InContext
from ctw_jax.learners.state import Memory


class Nodes(Frozen):
    """The statistics of some nodes of a context tree.

    Attributes:
      coins: the coins that each node has seen, which give its own bet and its potential's ratio.
        They are KT's `Coins` in the paper, and `FeatureCoins` in the trees of a model.
      log_betas: the log of each node's beta, which is its own KT potential over the product of its
        children's weighted potentials. So beta is the odds that the node is a leaf.
      shape: the shape of the whole tree, by which `explain` reads a state without its learner.
    """

    coins: Any
    log_betas: CompensatedSum
    shape: TreeShape = static()

    def bet(self) -> Array:
        """Returns the weighted bet of these nodes, which must be a path from the root down."""
        return weigh(self.log_betas.value, self.coins.bets())[0]

    def settle(self, coin: Any, memory: ArrayLike | None = None) -> tuple["Nodes", Array]:
        """Returns the path after `coin`, and the factor by which the weighted potential grew."""
        own = self.coins.ratios(coin)
        weighted, below = weigh(self.log_betas.value, own)
        log_betas = self.log_betas.add(log(own / below), memory)
        return Nodes(self.coins.add(coin, memory), log_betas, self.shape), weighted


class CTW(InContext):
    """Weighs the KT bets of all the suffixes of the history, from the empty one to the longest.

    Node d on the active path has a KT bet v[d], and its KT potential grows by the factor r[d] in a
    round. With p = beta / (beta + 1), from the leaf up to the root:

        V[d] = p[d] v[d] + (1 - p[d]) V[d + 1]      The bet is V[0].
        R[d] = p[d] r[d] + (1 - p[d]) R[d + 1]      The potential grows by R[0].
        beta[d] = beta[d] r[d] / R[d + 1]

    That equals a Bayesian mixture over every pruning of the tree, of which there are doubly
    exponentially many. The children off the path do not change, so it holds for any number of them.
    """

    context: ContextTree | GivenTree

    @property
    def name(self) -> str:
        return f"{'given_' * self.context.shape.given}ctw({self.context.name})"

    def spell(self, **keywords: tuple[Any, Any]) -> str:
        tree, keywords = self.context, keywords | {"memory": (self.span, None)}
        if isinstance(tree, GivenTree):
            return call("given_ctw", tree.shape.sizes, **keywords)
        return call("ctw", tree.depth, tree.quantizer, **keywords, symbols=(tree.symbols, 2))

    def start(self, dim: int, dtype: np.dtype) -> Table:
        even_odds = CompensatedSum.zeros((), dtype)
        return self.context.start(Nodes(Coins.none(dim, dtype), even_odds, self.context.shape))

    def bet(self, memory: Table, side: PyTree) -> Array:
        return self.context.read(memory, side).bet()

    def settle(self, memory: Table, coin: Array, feedback: Feedback) -> tuple[Table, Array]:
        path, ratio = self.context.read(memory, feedback.cue.side).settle(coin, self.span)
        return self.context.write(memory, path, feedback), ratio


def weigh(log_betas: Array, own: Array) -> tuple[Array, Array]:
    """Runs the recursion up the active path. It gives both CTW's bet and its potential's ratio.

        weighted[d] = beta / (beta + 1) * own[d] + 1 / (beta + 1) * weighted[d + 1]

    Args:
      log_betas: `[depth + 1]`, from the root down.
      own: each node's KT value, `[depth + 1, ...]`.

    Returns:
      The root's weighted value, and for each node that of its child on the path. The leaf has no
      child, and gets its own value.
    """

    def climb(below: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        stop, value = node
        return stop * value + (1 - stop) * below, below

    nodes = jax.nn.sigmoid(log_betas), own
    return lax.scan(climb, own[-1], nodes, reverse=True, unroll=4)


class TreeStatistics(NamedTuple):
    """What a CTW strategy knows of each node, in the rows that `shape` numbers."""

    shape: TreeShape
    visits: np.ndarray
    bets: np.ndarray
    log_betas: np.ndarray

    def at_leaves(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the visits of each deepest context, and the weighted bet that CTW makes in it."""
        shape, stop = self.shape, np.exp(-np.logaddexp(0, -self.log_betas))[:, None]
        last = shape.level(shape.depth)
        bets = self.bets[last].astype(np.float64)
        for k in reversed(range(shape.depth)):
            rows = shape.firsts[k] + np.arange(len(bets)) % shape.widths[k]
            bets = stop[rows] * self.bets[rows] + (1 - stop[rows]) * bets
        return self.visits[last].astype(np.float64), bets


def tree_statistics(memory: Memory) -> TreeStatistics | None:
    """Reads the memory of a strategy, and returns None if the strategy is not CTW."""
    if not isinstance(memory, Table) or not isinstance(memory.rows, Nodes):
        return None
    coins, log_betas = memory.rows.coins, np.asarray(memory.rows.log_betas.value, np.float64)
    visits, bets = np.asarray(coins.counts.as_count()), np.asarray(coins.bets())
    return TreeStatistics(memory.rows.shape, visits, bets, log_betas)


def ctw(
    depth: int,
    quantizer: QuantizerLike | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str | None = None,
    symbols: int = 2,
    memory: ArrayLike | None = None,
) -> Learner:
    """Makes a context-tree weighting bettor, which competes with every suffix tree of `depth`.

    >>> from ctw_jax import axis_quantizer
    >>> learner = ctw(depth=1, quantizer=axis_quantizer(0))
    >>> state = learner.init(0.0)
    >>> for grad in [1.0, -1.0] * 5:
    ...     state = learner.update(state, grad)
    >>> bool(learner.predict(state) < 0)  # it expects the gradient +1
    True

    Args:
      depth: the longest context. The state has at most `2 * symbols**depth` rows.
      quantizer: makes a symbol of each gradient. With none, `update` takes the round's symbol as
        `side=`.
      init_wealth: the wealth at the start, which sets the size of the first actions.
      max_grad_norm: by default, the bettor is the paper's while the gradients lie in the unit ball,
        and outside it learns a unit for each coordinate. With a number, longer gradients are scaled
        back and counted. "auto" learns one scale for all coordinates.
      symbols: how many symbols there are. Two are +1 and -1, True and False, or 1 and 0. More are
        whole numbers from 0, as `bin_quantizer` gives them.
      memory: about how many of its own rounds each node remembers. The wealth fades too, and the
        starting point follows the actions. The bettor then follows a change quickly, but has no
        regret bound. By default it never forgets.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.

    Reference: Algorithm 1 of Ryu, Bhatt and Kim (2022), "Parameter-free Online Linear Optimization
    with Side Information via Universal Coin Betting", https://arxiv.org/abs/2202.02406.
    """
    strategy = CTW(context_tree(depth, quantizer, symbols), as_span(memory))
    return coin_bettor(strategy, init_wealth, max_grad_norm)


def given_ctw(
    sizes: Sequence[int],
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str | None = None,
    memory: ArrayLike | None = None,
) -> Learner:
    """Makes a CTW bettor over a context that is known before the action, such as a calendar.

    `predict` and `update` take `side=` with one whole number for each level, and `run` takes it as
    `[rounds, levels]`. The learner competes with every way of ignoring the later levels in some
    branches. So a rare context borrows from its parent, where a flat table would learn it alone.

    >>> learner = given_ctw([24, 2, 7])  # the hour, whether it is the weekend, and the weekday
    >>> state = learner.update(learner.init(0.0), -1.0, side=(8, 0, 2))
    >>> [float(learner.predict(state, side)) for side in [(8, 0, 2), (8, 1, 6), (9, 0, 2)]]
    [0.5, 0.375, 0.25]

    Args:
      sizes: the number of values at each level, with the most important level first.
      init_wealth: the wealth at the start, which sets the size of the first actions.
      max_grad_norm: by default, the bettor is the paper's while the gradients lie in the unit ball,
        and outside it learns a unit for each coordinate. With a number, longer gradients are scaled
        back and counted. "auto" learns one scale for all coordinates.
      memory: about how many of its own rounds each node remembers. The wealth fades too, and the
        starting point follows the actions. The bettor then follows a change quickly, but has no
        regret bound. By default it never forgets.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.
    """
    return coin_bettor(CTW(given_tree(sizes), as_span(memory)), init_wealth, max_grad_norm)
