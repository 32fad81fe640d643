"""Context-tree weighting: the mixture of KT over all suffix trees, in O(depth) a round."""

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ctw_jax import _xla
from ctw_jax._pytree import Frozen, PyTree
from ctw_jax._round import Outcome
from ctw_jax._table import Table
from ctw_jax._tally import Tally
from ctw_jax.contexts import context_tree
from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import coin_bettor
from ctw_jax.learners.kt import Coins, InContext
from ctw_jax.quantizers import QuantizerLike


class Nodes(Frozen):
    """Nodes of a context tree. Beta is a node's KT potential over its children's CTW potentials."""

    coins: Coins
    log_betas: Tally


class CTW(InContext):
    @property
    def name(self) -> str:
        return f"ctw({self.context.name})"

    def start(self, dim: int, dtype: np.dtype) -> Table:
        return self.context.start(Nodes(Coins.none(dim, dtype), Tally.zeros((), dtype)))

    def bet(self, memory: Table, side: PyTree) -> Array:
        path = self.context.read(memory, side)
        return weigh(path.log_betas.value, path.coins.bets())[0]

    def settle(self, memory: Table, coin: Array, outcome: Outcome) -> tuple[Table, Array]:
        path = self.context.read(memory, outcome.cue.side)
        own = path.coins.ratios(coin)
        weighted, below = weigh(path.log_betas.value, own)
        path = Nodes(path.coins.add(coin), path.log_betas.add(_xla.log(own / below)))
        return self.context.write(memory, path, outcome), weighted


def weigh(log_betas: Array, own: Array) -> tuple[Array, Array]:
    """The recursion up the active path that gives both CTW's bet and its potential ratio.

        weighted[d] = beta / (beta + 1) * own[d] + 1 / (beta + 1) * weighted[d + 1]

    Args:
      log_betas: `[depth + 1]`, from the root down.
      own: each node's KT value, `[depth + 1, ...]`.

    Returns:
      The root's weighted value, and for each node its child's. The leaf is its own child.
    """

    def climb(below: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        stop, value = node
        return stop * value + (1 - stop) * below, below

    return lax.scan(climb, own[-1], (jax.nn.sigmoid(log_betas), own), reverse=True)


def ctw(
    depth: int,
    quantizer: QuantizerLike | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str = 1.0,
) -> Learner:
    """Context-tree weighting, which competes with the best suffix tree of at most `depth`.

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

    Reference: Ryu, Bhatt and Kim (2022), Algorithm 1.
    """
    return coin_bettor(CTW(context_tree(depth, quantizer)), init_wealth, max_grad_norm)
