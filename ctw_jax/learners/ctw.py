"""Context-tree weighting (CTW): the mixture of KT over all suffix trees, in O(depth) a round."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ctw_jax._numerics.logarithm import log
from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen, PyTree
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.history import History, context_tree
from ctw_jax.contexts.quantizers import QuantizerLike
from ctw_jax.contexts.table import Table
from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import coin_bettor
from ctw_jax.learners.kt import Coins, InContext
from ctw_jax.learners.state import Memory


class Nodes(Frozen):
    """The statistics of some nodes of a context tree.

    Attributes:
      coins: the coins that each node has seen.
      log_betas: the log of each node's beta, which is its own KT potential over the product of its
        children's weighted potentials. So beta is the odds that the node is a leaf.
    """

    coins: Coins
    log_betas: CompensatedSum


class CTW(InContext):
    """Weighs the KT bets of all the suffixes of the history, from the empty one to the longest.

    Node d on the active path has a KT bet v[d], and its KT potential grows by the factor r[d] in a
    round. With p = beta / (beta + 1), from the leaf up to the root:

        V[d] = p[d] v[d] + (1 - p[d]) V[d + 1]      The bet is V[0].
        R[d] = p[d] r[d] + (1 - p[d]) R[d + 1]      The potential grows by R[0].
        beta[d] = beta[d] r[d] / R[d + 1]

    That equals a Bayesian mixture over every pruning of the tree, of which there are doubly
    exponentially many.
    """

    @property
    def name(self) -> str:
        return f"ctw({self.context.name})"

    def spell(self, **keywords: tuple[Any, Any]) -> str:
        assert isinstance(self.context, History)
        return call("ctw", self.context.depth, self.context.quantizer, **keywords)

    def start(self, dim: int, dtype: np.dtype) -> Table:
        return self.context.start(Nodes(Coins.none(dim, dtype), CompensatedSum.zeros((), dtype)))

    def bet(self, memory: Table, side: PyTree) -> Array:
        path = self.context.read(memory, side)
        return weigh(path.log_betas.value, path.coins.bets())[0]

    def settle(self, memory: Table, coin: Array, feedback: Feedback) -> tuple[Table, Array]:
        path = self.context.read(memory, feedback.cue.side)
        own = path.coins.ratios(coin)
        weighted, below = weigh(path.log_betas.value, own)
        path = Nodes(path.coins.add(coin), path.log_betas.add(log(own / below)))
        return self.context.write(memory, path, feedback), weighted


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

    return lax.scan(climb, own[-1], (jax.nn.sigmoid(log_betas), own), reverse=True)


class TreeStatistics(NamedTuple):
    """What a CTW strategy knows of each node, in the rows of a `ContextTree`."""

    visits: np.ndarray
    bets: np.ndarray
    log_betas: np.ndarray


def tree_statistics(memory: Memory) -> TreeStatistics | None:
    """Reads the memory of a strategy, and returns None if the strategy is not CTW."""
    if not isinstance(memory, Table) or not isinstance(memory.rows, Nodes):
        return None
    coins, log_betas = memory.rows.coins, np.asarray(memory.rows.log_betas.value, np.float64)
    return TreeStatistics(np.asarray(coins.counts.as_count()), np.asarray(coins.bets()), log_betas)


def ctw(
    depth: int,
    quantizer: QuantizerLike | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str = 1.0,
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
      depth: the longest context. The state has 2**(depth + 1) rows.
      quantizer: makes a symbol of each gradient. With none, `update` takes the round's symbol,
        +1 or -1 (or a boolean), as `side=`.
      init_wealth: as in `kt`.
      max_grad_norm: as in `kt`.

    Reference: Algorithm 1 of Ryu, Bhatt and Kim (2022), "Parameter-free Online Linear Optimization
    with Side Information via Universal Coin Betting", https://arxiv.org/abs/2202.02406.
    """
    return coin_bettor(CTW(context_tree(depth, quantizer)), init_wealth, max_grad_norm)
