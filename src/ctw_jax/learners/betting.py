"""Coin betting: the action is wealth times a bet, and a strategy chooses the bet."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax import _checks
from ctw_jax._pytree import Frozen, PyTree, is_traced, select
from ctw_jax._round import Cue, Outcome
from ctw_jax._tally import Tally
from ctw_jax.learners.base import Learner, Memory, Rule, State, saturated_exp
from ctw_jax.learners.scale import Gauge, LearnedScale, Scale, as_scale


class Strategy(Rule):
    """A way to bet, with a potential that its wealth never falls below."""

    def bet(self, memory: Memory, side: PyTree) -> Array:
        """The signed fraction of wealth to stake, `[dim]`, of norm below 1."""
        raise NotImplementedError

    def settle(self, memory: Memory, coin: Array, outcome: Outcome) -> tuple[Memory, Array]:
        """The memory after `coin`, and the factor by which the potential grew."""
        raise NotImplementedError


class Account(Frozen):
    """A coin bettor's memory. Wealth is a logarithm, so it neither overflows nor cancels to 0."""

    strategy: Memory
    log_wealth: Tally
    log_potential: Tally
    gauge: Gauge | None


class CoinBettor(Learner):
    strategy: Strategy
    log_init_wealth: Any
    scale: Scale

    @property
    def name(self) -> str:
        return self.strategy.name + ("[auto]" if isinstance(self.scale, LearnedScale) else "")

    @property
    def takes_side(self) -> bool:
        return self.strategy.takes_side

    def start(self, dim: int, dtype: np.dtype) -> Account:
        log_wealth = Tally.of(jnp.asarray(self.log_init_wealth, dtype))
        memory = self.strategy.start(dim, dtype)
        return Account(memory, log_wealth, Tally.zeros((), dtype), self.scale.start(dtype))

    def accepts(self, outcome: Outcome) -> Array:
        return self.strategy.accepts(outcome)

    def offset(self, memory: Account, cue: Cue) -> Array:
        return saturated_exp(memory.log_wealth.value) * self.strategy.bet(memory.strategy, cue.side)

    def learn(self, memory: Account, outcome: Outcome) -> tuple[Account, Array]:
        gauge, coin, clipped = self.scale.coin(memory.gauge, outcome)  # type: ignore[arg-type]
        gain = jnp.sum(coin * self.strategy.bet(memory.strategy, outcome.cue.side))
        # A bet is shorter than 1, but after 2**24 like coins it rounds to 1 in float32.
        gain = jnp.maximum(gain, jnp.finfo(gain.dtype).epsneg - 1)
        strategy, ratio = self.strategy.settle(memory.strategy, coin, outcome)
        log_wealth, log_potential = select(
            outcome.usable,
            (memory.log_wealth.add(jnp.log1p(gain)), memory.log_potential.add(jnp.log(ratio))),
            (memory.log_wealth, memory.log_potential),
        )
        return Account(strategy, log_wealth, log_potential, gauge), clipped


def coin_bettor(
    strategy: Strategy, init_wealth: ArrayLike, max_grad_norm: ArrayLike | str
) -> CoinBettor:
    """Checks the arguments that all coin bettors take."""
    wealth = _checks.positive("init_wealth", init_wealth)
    # Taken in Python where it can be, as a wealth such as 1e-60 is 0 in float32.
    log = jnp.log(wealth) if is_traced(wealth) else math.log(wealth)
    return CoinBettor(strategy, log, as_scale(max_grad_norm))


def log_wealth(state: State) -> Array:
    """The log of a coin bettor's wealth. It keeps growing where the actions have saturated."""
    return _account(state).log_wealth.value


def log_potential(state: State) -> Array:
    """The log of a coin bettor's potential: `log_wealth >= log(init_wealth) + log_potential`."""
    return _account(state).log_potential.value


def _account(state: State) -> Account:
    if not isinstance(state.memory, Account):
        raise TypeError(f"state is of {state.kind}, which has no single wealth or potential")
    return state.memory
