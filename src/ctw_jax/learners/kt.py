"""KT betting, with one sum of coins per state of a context."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._pytree import Frozen, PyTree
from ctw_jax._round import Outcome
from ctw_jax._table import Table
from ctw_jax._tally import Tally
from ctw_jax.contexts import Context, as_context
from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import Strategy, coin_bettor
from ctw_jax.potential import kt_bet, kt_ratio


class Coins(Frozen):
    """The coins that each of some nodes has seen."""

    counts: Tally  # [...]
    sums: Tally  # [..., dim]

    @staticmethod
    def none(dim: int, dtype: np.dtype) -> "Coins":
        return Coins(Tally.zeros((), dtype), Tally.zeros((dim,), dtype))

    def bets(self) -> Array:
        """Each node's KT bet, `[..., dim]`."""
        return kt_bet(self.counts.value, self.sums.value)

    def ratios(self, coin: Array) -> Array:
        """The factor `[...]` by which `coin` multiplies each node's KT potential."""
        return kt_ratio(self.counts.value, self.sums.value, coin)

    def add(self, coin: Array) -> "Coins":
        return Coins(self.counts.add(1), self.sums.add(coin))


class InContext(Strategy):
    """A strategy whose memory is one table."""

    context: Context

    @property
    def takes_side(self) -> bool:
        return self.context.takes_side

    def accepts(self, outcome: Outcome) -> Array:
        return self.context.accepts(outcome)


class KT(InContext):
    @property
    def name(self) -> str:
        return f"kt({self.context.name})"

    def start(self, dim: int, dtype: np.dtype) -> Table:
        return self.context.start(Coins.none(dim, dtype))

    def bet(self, memory: Table, side: PyTree) -> Array:
        return self.context.read(memory, side).bets()[0]

    def settle(self, memory: Table, coin: Array, outcome: Outcome) -> tuple[Table, Array]:
        coins = self.context.read(memory, outcome.cue.side)
        return self.context.write(memory, coins.add(coin), outcome), coins.ratios(coin)[0]


def kt(
    context: Context | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str = 1.0,
) -> Learner:
    """The Krichevsky-Trofimov bettor: it bets `sum / (count + 1)` of the coins in this state.

    All states share one wealth, and the potential is the product of the states' potentials.

    >>> learner = kt()
    >>> state = learner.update(learner.init(0.0), -1.0)
    >>> float(learner.predict(state))
    0.5

    Args:
      context: from `markov`, `suffix_tree` or `given`. By default there is one state.
      init_wealth: the wealth at the start, which sets the size of the first actions.
      max_grad_norm: longer gradients are scaled back and counted. "auto" learns the scale.

    Reference: Orabona and Pal (2016); Ryu, Bhatt and Kim (2022), section 3.1.
    """
    return coin_bettor(KT(as_context(context)), init_wealth, max_grad_norm)
