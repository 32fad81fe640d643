"""The Krichevsky-Trofimov (KT) strategy, with its own statistics in each state of a context."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen, PyTree
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax.contexts.base import Context, as_context
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.table import Table
from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import Strategy, as_span, coin_bettor
from ctw_jax.potential import kt_bet, kt_ratio


class Coins(Frozen):
    """The number `[...]` and the sum `[..., dim]` of the coins that each of some nodes has seen."""

    counts: CompensatedSum
    sums: CompensatedSum

    @staticmethod
    def none(dim: int, dtype: np.dtype) -> "Coins":
        """Makes the statistics of one node that has seen no coins."""
        return Coins(CompensatedSum.zeros((), dtype), CompensatedSum.zeros((dim,), dtype))

    def bets(self) -> Array:
        """Returns each node's KT bet, `[..., dim]`."""
        return kt_bet(self.counts.value, self.sums.value)

    def ratios(self, coin: Array) -> Array:
        """Returns the factor `[...]` by which `coin` multiplies each node's KT potential."""
        return kt_ratio(self.counts.value, self.sums.value, coin)

    def add(self, coin: Array, memory: ArrayLike | None = None) -> "Coins":
        """Returns the statistics after every node has seen `coin`."""
        return Coins(self.counts.add(1, memory), self.sums.add(coin, memory))


class InContext(Strategy):
    """A strategy that keeps its statistics in the table of a context."""

    context: Context
    remembered: Any = None

    @property
    def span(self) -> Any:
        return self.remembered

    @property
    def takes_side(self) -> bool:
        return self.context.takes_side

    def accepts(self, feedback: Feedback) -> Array:
        return self.context.accepts(feedback)


class KT(InContext):
    """Bets the mean of the coins that the present state has seen, shrunk toward zero.

        bet = sum / (count + 1)

    This is the Krichevsky-Trofimov estimate of a coin's bias, carried over to vectors. Its wealth
    comes within a factor of about sqrt(count) of that of the best constant bet in hindsight.
    """

    @property
    def name(self) -> str:
        return f"kt({self.context.name})"

    def spell(self, **keywords: tuple[Any, Any]) -> str:
        return call("kt", self.context.as_argument(), **keywords, memory=(self.span, None))

    def start(self, dim: int, dtype: np.dtype) -> Table:
        return self.context.start(Coins.none(dim, dtype))

    def bet(self, memory: Table, side: PyTree) -> Array:
        return self.context.read(memory, side).bets()[0]

    def settle(self, memory: Table, coin: Array, feedback: Feedback) -> tuple[Table, Array]:
        coins = self.context.read(memory, feedback.cue.side)
        added = coins.add(coin, self.span)
        return self.context.write(memory, added, feedback), coins.ratios(coin)[0]


def kt(
    context: Context | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str | None = None,
    memory: ArrayLike | None = None,
) -> Learner:
    """Makes the Krichevsky-Trofimov bettor, which bets `sum / (count + 1)` of the past coins.

    With a context, only the coins of the present state count. All states share one wealth,
    and the potential is the product of the states' potentials.

    >>> learner = kt()
    >>> state = learner.update(learner.init(0.0), -1.0)
    >>> float(learner.predict(state))
    0.5

    Args:
      context: a context from `markov`, `suffix_tree` or `given`. By default there is one state.
      init_wealth: the wealth at the start, which sets the size of the first actions.
      max_grad_norm: by default, the bettor is the paper's while the gradients lie in the unit ball,
        and outside it learns a unit for each coordinate. With a number, longer gradients are scaled
        back and counted. "auto" learns one scale for all coordinates.
      memory: about how many of its own rounds each state remembers. The wealth fades too, and
        the starting point follows the actions. The bettor then follows a change quickly, but has no
        regret bound.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.

    Reference: Orabona and Pál (2016), "Coin Betting and Parameter-Free Online Learning"; and
    section 3.1 of Ryu, Bhatt and Kim (2022), https://arxiv.org/abs/2202.02406.
    """
    return coin_bettor(KT(as_context(context), as_span(memory)), init_wealth, max_grad_norm)
