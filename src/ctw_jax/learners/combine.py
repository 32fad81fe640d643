"""Two ways to do nearly as well as the best of several learners: mixture and addition."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._pytree import Frozen, PyTree, is_traced, select
from ctw_jax._round import Cue, Outcome
from ctw_jax._tally import Tally
from ctw_jax.learners.base import Learner, Memory, Rule, as_learner
from ctw_jax.learners.betting import CoinBettor, Strategy, coin_bettor
from ctw_jax.learners.groups import Group, Listed
from ctw_jax.learners.scale import LearnedScale


class Combination(Rule):
    group: Group

    @property
    def takes_side(self) -> bool:
        return self.group.takes_side

    def accepts(self, outcome: Outcome) -> Array:
        return self.group.accepts(outcome)


class Posterior(Frozen):
    """A mixture's memory."""

    members: Memory
    log_weights: Tally  # [members]: prior times potential, over the mixture's potential


class Mixture(Combination, Strategy):
    prior: Array | None = None  # [members], positive; None is uniform

    @property
    def name(self) -> str:
        return f"mixture({self.group.name})"

    def log_prior(self, dim: int, dtype: np.dtype) -> Array:
        """The log of each member's share of the initial wealth."""
        prior = jnp.ones(self.group.size(dim), dtype) if self.prior is None else self.prior
        return jax.nn.log_softmax(jnp.log(prior).astype(dtype))

    def start(self, dim: int, dtype: np.dtype) -> Posterior:
        return Posterior(self.group.start(dim, dtype), Tally.of(self.log_prior(dim, dtype)))

    def bet(self, memory: Posterior, side: PyTree) -> Array:
        def bet(member: Strategy, own: Memory, side: PyTree) -> tuple[None, Array]:
            return None, member.bet(own, side)

        _, bets = self.group.map(bet, memory.members, side)
        return jnp.sum(jax.nn.softmax(memory.log_weights.value)[:, None] * bets, axis=0)

    def settle(self, memory: Posterior, coin: Array, outcome: Outcome) -> tuple[Posterior, Array]:
        def settle(member: Strategy, own: Memory, side: PyTree) -> tuple[Memory, Array]:
            return member.settle(own, coin, outcome.with_side(side))

        members, ratios = self.group.map(settle, memory.members, outcome.cue.side, outcome.grad)
        ratio = jnp.sum(jax.nn.softmax(memory.log_weights.value) * ratios)
        log_weights = memory.log_weights.add(jnp.log(ratios / ratio))
        return Posterior(members, select(outcome.usable, log_weights, memory.log_weights)), ratio


class Addition(Combination, Learner):
    @property
    def name(self) -> str:
        return f"addition({self.group.name})"

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        return self.group.start(dim, dtype)

    def offset(self, memory: Memory, cue: Cue) -> Array:
        def offset(member: Learner, own: Memory, side: PyTree) -> tuple[None, Array]:
            return None, member.offset(own, cue.replace(side=side))

        return self.group.map(offset, memory, cue.side)[1].sum(axis=0)

    def learn(self, memory: Memory, outcome: Outcome) -> tuple[Memory, Array]:
        def learn(member: Learner, own: Memory, side: PyTree) -> tuple[Memory, Array]:
            return member.learn(own, outcome.with_side(side))

        memory, clipped = self.group.map(learn, memory, outcome.cue.side, outcome.grad)
        return memory, clipped.any()


def mixture(
    learners: Sequence[Learner],
    weights: ArrayLike | Sequence[float] | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str | None = None,
) -> Learner:
    """One bettor whose potential is the weighted sum of the `learners`' potentials.

    It averages their bets, each weighed by its prior weight times its potential. It has one
    wealth, so the members' own `init_wealth` plays no part.

    >>> from ctw_jax import axis_quantizer, kt, markov
    >>> mixture([kt(markov(depth, axis_quantizer(0))) for depth in range(2)]).name
    'mixture(kt(markov(0)), kt(markov(1)))'

    Args:
      learners: coin bettors: `kt`, `ctw`, other mixtures and mixed forests.
      weights: positive prior weights, which are scaled to add up to 1. Uniform by default.
      init_wealth: as in `kt`.
      max_grad_norm: as in `kt`. By default it is the members', who must then agree.

    Reference: Ryu, Bhatt and Kim (2022), section 3.2.
    """
    bettors = []
    for i, member in enumerate(_members(learners)):
        if not isinstance(member, CoinBettor):
            raise TypeError(
                f"learners[{i}] is {member.name}, but a mixture needs coin bettors; use addition"
            )
        bettors.append(member)
    group = Listed(tuple(bettor.strategy for bettor in bettors))
    prior = None if weights is None else _prior(weights, len(bettors))
    limit = _shared_limit(bettors) if max_grad_norm is None else max_grad_norm
    return coin_bettor(Mixture(group, prior), init_wealth, limit)


def addition(learners: Sequence[Learner]) -> Learner:
    """Adds up the `learners`' moves from the starting point; each learns from every gradient.

    Its regret is at most any one member's, plus the others' regrets against standing still.

    Reference: Cutkosky (2019), "Combining online learning guarantees".
    """
    return Addition(Listed(_members(learners)))


def _members(learners: Sequence[Learner]) -> tuple[Learner, ...]:
    if isinstance(learners, Learner):
        raise TypeError("learners must be a list of learners, got a single one")
    members = tuple(as_learner(f"learners[{i}]", each) for i, each in enumerate(learners))
    if not members:
        raise ValueError("learners is empty")
    return members


def _prior(weights: ArrayLike | Sequence[float], count: int) -> Array:
    prior = jnp.asarray(weights, float)
    if prior.shape != (count,):
        raise ValueError(f"weights has shape {prior.shape}, but there are {count} learners")
    if not is_traced(weights) and not all(0 < w < np.inf for w in np.asarray(weights)):
        raise ValueError(f"weights must be positive and finite, got {weights}")
    return prior


def _shared_limit(bettors: Sequence[CoinBettor]) -> ArrayLike | str:
    limits = ["auto" if isinstance(b.scale, LearnedScale) else b.scale.limit for b in bettors]
    if len({id(limit) if is_traced(limit) else str(limit) for limit in limits}) > 1:
        raise ValueError(f"the learners differ in max_grad_norm, {limits}; give the mixture one")
    return limits[0]
