"""Coin betting, which turns a way of gambling into an online learner with no learning rate.

The learner has a wealth W. Each round it stakes a share v of it, its bet, on a coin c. The coin is
the negative gradient, scaled to a norm of at most 1.

    action = starting point + W v
    W      = W (1 + <c, v>)

Wealth grows exponentially while the gradients agree, so the actions find their own scale. A
`Strategy` chooses the bets. Each has a potential, a function of the coins below which its wealth
never falls, and the regret bounds follow from that.

Reference: Ryu, Bhatt and Kim (2022), "Parameter-free Online Linear Optimization with Side
Information via Universal Coin Betting", https://arxiv.org/abs/2202.02406.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import Frozen, PyTree, is_traced, select
from ctw_jax._numerics.sums import CompensatedSum, forgotten
from ctw_jax._support import checks
from ctw_jax.contexts.feedback import Feedback, SideInfo
from ctw_jax.learners.adaptive import AdaptiveEstimate, AdaptiveScale
from ctw_jax.learners.base import Algorithm, Learner, saturated_exp
from ctw_jax.learners.scale import FixedScale, LearnedScale, ScaleEstimate
from ctw_jax.learners.state import Memory, State, innermost

Scale = AdaptiveScale | FixedScale | LearnedScale


class Strategy(Algorithm):
    """A way to choose bets, together with the potential that its wealth never falls below."""

    @property
    def span(self) -> Any:
        """About how many rounds it remembers, or None if it never forgets."""
        return None

    def spell(self, **keywords: tuple[Any, Any]) -> str:
        """Spells the call that makes a bettor of this strategy, with further `keywords`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.spell()

    def bet(self, memory: Memory, side: PyTree) -> Array:
        """Returns the signed share of the wealth to stake, a vector `[dim]` of norm below 1."""
        raise NotImplementedError

    def settle(self, memory: Memory, coin: Array, feedback: Feedback) -> tuple[Memory, Array]:
        """Returns the memory after `coin`, and the factor by which the potential grew."""
        raise NotImplementedError


class BettorMemory(Frozen):
    """A coin bettor's memory.

    Attributes:
      strategy: the strategy's own memory.
      log_wealth: wealth is kept as a logarithm, so that it neither overflows nor cancels to 0.
      log_potential: the log of the strategy's potential.
      gauge: the estimate of the gradients' scale, or None if that scale is fixed.
    """

    strategy: Memory
    log_wealth: CompensatedSum
    log_potential: CompensatedSum
    gauge: AdaptiveEstimate | ScaleEstimate | None

    def move(self, stake: Array) -> Array:
        """Turns the wealth times the bet, `[..., dim]`, into a move from the starting point."""
        return self.gauge.move(stake) if isinstance(self.gauge, AdaptiveEstimate) else stake

    def levered(self, gain: Array) -> Array:
        """Turns the inner product of the coin and the bet into the share of wealth that is won."""
        return self.gauge.levered(gain) if isinstance(self.gauge, AdaptiveEstimate) else gain


class CoinBettor(Learner):
    """The learner that plays its wealth times the bet of a `strategy`."""

    strategy: Strategy
    log_init_wealth: Any
    scale: Scale

    skips_rounds_itself = True

    def __repr__(self) -> str:
        return self.strategy.spell(**self.keywords)

    @property
    def keywords(self) -> dict[str, tuple[Any, Any]]:
        """The arguments that all coin bettors take, each with its default, for printing."""
        wealth = self.log_init_wealth
        if isinstance(wealth, float):  # Twelve digits hide the rounding of the logarithm.
            wealth = float(f"{math.exp(wealth):.12g}")
        elif isinstance(wealth, np.ndarray | Array) and not is_traced(wealth):
            wealth = np.exp(np.asarray(wealth))
        return {"init_wealth": (wealth, 1.0), "max_grad_norm": (self.scale.max_grad_norm, None)}

    @property
    def name(self) -> str:
        return self.strategy.name + ("[auto]" if isinstance(self.scale, LearnedScale) else "")

    @property
    def takes_side(self) -> bool:
        return self.strategy.takes_side

    def start(self, dim: int, dtype: np.dtype) -> BettorMemory:
        log_wealth = CompensatedSum.of(jnp.asarray(self.log_init_wealth, dtype))
        memory = self.strategy.start(dim, dtype)
        return BettorMemory(
            memory, log_wealth, CompensatedSum.zeros((), dtype), self.scale.start(dim, dtype)
        )

    def accepts(self, feedback: Feedback) -> Array:
        return self.strategy.accepts(feedback)

    def offset(self, memory: BettorMemory, cue: SideInfo) -> Array:
        wealth = saturated_exp(memory.log_wealth.value)
        return memory.move(wealth * self.strategy.bet(memory.strategy, cue.side))

    def drift(self, memory: BettorMemory, cue: SideInfo) -> Array | None:
        span = self.strategy.span
        return None if span is None else forgotten(self.offset(memory, cue), span)

    def learn(self, memory: BettorMemory, feedback: Feedback) -> tuple[BettorMemory, Array]:
        gauge, coin, clipped = self.scale.coin(memory.gauge, feedback)  # type: ignore[arg-type]
        gain = jnp.sum(coin * self.strategy.bet(memory.strategy, feedback.cue.side))
        # After 2**24 like coins a bet rounds to 1 in float32, and one loss would take everything.
        gain = jnp.maximum(memory.levered(gain), jnp.finfo(gain.dtype).epsneg - 1)
        strategy, ratio = self.strategy.settle(memory.strategy, coin, feedback)
        wealth = memory.log_wealth.add(jnp.log1p(gain), self.strategy.span, self.log_init_wealth)
        log_wealth, log_potential = select(
            feedback.usable,
            (wealth, memory.log_potential.add(jnp.log(ratio))),
            (memory.log_wealth, memory.log_potential),
        )
        return BettorMemory(strategy, log_wealth, log_potential, gauge), clipped


def coin_bettor(
    strategy: Strategy, init_wealth: ArrayLike, max_grad_norm: ArrayLike | str | None
) -> CoinBettor:
    """Makes a coin bettor, and checks the arguments that all of them take."""
    wealth = checks.positive("init_wealth", init_wealth)
    # Python takes the logarithm where it can, because a wealth such as 1e-60 is 0 in float32.
    log = jnp.log(wealth) if is_traced(wealth) else math.log(wealth)
    return CoinBettor(strategy, log, _as_scale(max_grad_norm))


def _as_scale(max_grad_norm: ArrayLike | str | None) -> Scale:
    if max_grad_norm is None:
        return AdaptiveScale()
    if not isinstance(max_grad_norm, str):
        return FixedScale(checks.positive("max_grad_norm", max_grad_norm))
    if max_grad_norm != "auto":
        raise ValueError(f'max_grad_norm must be a number or "auto", got {max_grad_norm!r}')
    return LearnedScale()


def as_span(memory: ArrayLike | None) -> Any:
    """Checks a `memory` argument. Inside, it is a span, as a memory is what a learner keeps."""
    if memory is None:
        return None
    if not is_traced(span := checks.positive("memory", memory)) and span < 1:
        raise ValueError(f"memory is a number of rounds, so it must be at least 1, got {memory}")
    return span


def log_wealth(state: State) -> Array:
    """Returns the log of a coin bettor's wealth. It grows on after the actions have saturated.

    Args:
      state: the state of a `kt`, a `ctw`, a `given_ctw`, a `mixture` or a mixed `forest`.

    Returns:
      A scalar, which is the log of `init_wealth` before the first round.
    """
    return _bettor_memory(state).log_wealth.value


def log_potential(state: State) -> Array:
    """Returns the log of a coin bettor's potential.

    With no `memory`, `log_wealth >= log(init_wealth) + log_potential`. For a bettor with no
    `max_grad_norm`, that holds while the gradients lie in the unit ball.

    Args:
      state: the state of a `kt`, a `ctw`, a `given_ctw`, a `mixture` or a mixed `forest`.

    Returns:
      A scalar, which is 0 before the first round.
    """
    return _bettor_memory(state).log_potential.value


def _bettor_memory(state: State) -> BettorMemory:
    if not isinstance(memory := innermost(state.memory), BettorMemory):
        raise TypeError(f"state is of {state.kind}, which has no single wealth or potential")
    return memory
