"""Two ways to do nearly as well as the best of several learners: mixture and addition."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import Frozen, PyTree, is_traced, select
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax.contexts.feedback import Feedback, SideInfo
from ctw_jax.learners.base import Algorithm, Learner, as_learner
from ctw_jax.learners.betting import CoinBettor, Strategy, coin_bettor
from ctw_jax.learners.groups import Group, Listed
from ctw_jax.learners.normalized import Normalized
from ctw_jax.learners.state import Memory, State, innermost


class Combination(Algorithm):
    """What a mixture and an addition share: a `group` of members that all see every round."""

    group: Group

    @property
    def takes_side(self) -> bool:
        return self.group.takes_side

    def accepts(self, feedback: Feedback) -> Array:
        return self.group.accepts(feedback)


class MixtureMemory(Frozen):
    """A mixture's memory.

    Attributes:
      members: the memories of the members.
      log_weights: the log of each member's posterior weight, which is its prior times its potential
        over the mixture's potential.
    """

    members: Memory
    log_weights: CompensatedSum


class Mixture(Combination, Strategy):
    """The strategy that bets the mean of its members' bets under their posterior weights.

    Its potential is the sum of theirs, each times its `prior` weight. None means a uniform prior.
    """

    prior: Array | None = None

    @property
    def span(self) -> Any:
        return self.group.span

    @property
    def name(self) -> str:
        return f"mixture({self.group.name})"

    def spell(self, **keywords: tuple[Any, Any]) -> str:
        return self.group.spell("mixture", weights=(self.prior, None), **keywords)

    def log_prior(self, dim: int, dtype: np.dtype) -> Array:
        """Returns the log of each member's share of the initial wealth."""
        prior = jnp.ones(self.group.size(dim), dtype) if self.prior is None else self.prior
        return jax.nn.log_softmax(jnp.log(prior).astype(dtype))

    def start(self, dim: int, dtype: np.dtype) -> MixtureMemory:
        return MixtureMemory(
            self.group.start(dim, dtype), CompensatedSum.of(self.log_prior(dim, dtype))
        )

    def bet(self, memory: MixtureMemory, side: PyTree) -> Array:
        def bet(member: Strategy, own: Memory, side: PyTree) -> tuple[None, Array]:
            return None, member.bet(own, side)

        _, bets = self.group.map(bet, memory.members, side)
        return jnp.sum(jax.nn.softmax(memory.log_weights.value)[:, None] * bets, axis=0)

    def settle(
        self, memory: MixtureMemory, coin: Array, feedback: Feedback
    ) -> tuple[MixtureMemory, Array]:
        def settle(member: Strategy, own: Memory, side: PyTree) -> tuple[Memory, Array]:
            return member.settle(own, coin, feedback.with_side(side))

        members, ratios = self.group.map(settle, memory.members, feedback.cue.side, feedback.grad)
        ratio = jnp.sum(jax.nn.softmax(memory.log_weights.value) * ratios)
        prior = self.log_prior(len(coin), coin.dtype)
        log_weights = memory.log_weights.add(jnp.log(ratios / ratio), self.span, prior)
        return MixtureMemory(
            members, select(feedback.usable, log_weights, memory.log_weights)
        ), ratio


class Addition(Combination, Learner):
    """The learner that adds up its members' moves from the starting point."""

    skips_rounds_itself = True  # Each member skips the round for itself.

    def __repr__(self) -> str:
        return self.group.spell("addition")

    @property
    def name(self) -> str:
        return f"addition({self.group.name})"

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        return self.group.start(dim, dtype)

    def offset(self, memory: Memory, cue: SideInfo) -> Array:
        def offset(member: Learner, own: Memory, side: PyTree) -> tuple[None, Array]:
            return None, member.offset(own, cue.replace(side=side))

        return self.group.map(offset, memory, cue.side)[1].sum(axis=0)

    def drift(self, memory: Memory, cue: SideInfo) -> Array | None:
        forgets = False

        def drift(member: Learner, own: Memory, side: PyTree) -> tuple[None, Array]:
            nonlocal forgets
            found = member.drift(own, cue.replace(side=side))
            forgets |= found is not None
            return None, 0 * member.offset(own, cue.replace(side=side)) if found is None else found

        total = self.group.map(drift, memory, cue.side)[1].sum(axis=0)
        return total if forgets else None

    def learn(self, memory: Memory, feedback: Feedback) -> tuple[Memory, Array]:
        def learn(member: Learner, own: Memory, side: PyTree) -> tuple[Memory, Array]:
            return member.learn_or_skip(own, feedback.with_side(side))

        memory, clipped = self.group.map(learn, memory, feedback.cue.side, feedback.grad)
        return memory, clipped.any()


def mixture(
    learners: Sequence[Learner],
    weights: ArrayLike | Sequence[float] | None = None,
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str | None = None,
) -> Learner:
    """Makes one bettor whose potential is the weighted sum of the `learners`' potentials.

    It averages their bets, each weighed by its prior weight times its potential. It has one wealth,
    so the members' own `init_wealth` plays no part. If members have a `memory`, its weights and its
    wealth fade with the shortest.

    >>> from ctw_jax import axis_quantizer, kt, markov
    >>> mixture([kt(markov(depth, axis_quantizer(0))) for depth in range(2)]).name
    'mixture(kt(markov(0)), kt(markov(1)))'

    Args:
      learners: coin bettors, which are `kt`, `ctw`, other mixtures and mixed forests. If all are
        `normalized`, the result is their mixture, normalized as a whole.
      weights: positive prior weights, which are scaled to add up to 1. By default they are equal.
      init_wealth: the wealth at the start, which sets the size of the first actions.
      max_grad_norm: a number to which longer gradients are scaled back, or "auto" to learn one
        scale. By default the members must agree on one, and that is used.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.

    Reference: section 3.2 of Ryu, Bhatt and Kim (2022), https://arxiv.org/abs/2202.02406.
    """
    members = _members(learners)
    if all(isinstance(member, Normalized) for member in members):
        bases = [member.base for member in members if isinstance(member, Normalized)]
        return Normalized(mixture(bases, weights, init_wealth, max_grad_norm=max_grad_norm))
    bettors = [_as_bettor(f"learners[{i}]", member) for i, member in enumerate(members)]
    group = Listed(tuple(bettor.strategy for bettor in bettors))
    prior = None if weights is None else _prior(weights, len(bettors))
    limit = _shared_limit(bettors) if max_grad_norm is None else max_grad_norm
    return coin_bettor(Mixture(group, prior), init_wealth, limit)


def addition(learners: Sequence[Learner]) -> Learner:
    """Makes a learner that adds up the `learners`' moves. Each learns from every gradient.

    Its regret is at most any one member's, plus the others' regrets against standing still.

    Args:
      learners: any learners. They all see the same gradient, which is taken at the sum.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.

    Reference: Cutkosky (2019), "Combining online learning guarantees".
    """
    return Addition(Listed(_members(learners)))


def mixture_weights(state: State) -> Array:
    """Returns the posterior weight on each member of a mixture, or on each tree of a mixed forest.

    It works under `jit` and `vmap`, so a scan can log which context is winning.

    >>> from ctw_jax import forest
    >>> mixture_weights(forest(2, sides=4).init(0.0)).tolist()
    [0.25, 0.25, 0.25, 0.25]

    Args:
      state: the state of a `mixture` or of a mixed `forest`.

    Returns:
      The weights `[members]`, which add up to 1.
    """
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or update, got {type(state).__name__}")
    memory = getattr(innermost(state.memory), "strategy", None)
    if not isinstance(memory, MixtureMemory):
        raise TypeError(f"state is of {state.kind}, which is no mixture and no mixed forest")
    return jax.nn.softmax(memory.log_weights.value)


def _members(learners: Sequence[Learner]) -> tuple[Learner, ...]:
    if isinstance(learners, Learner):
        raise TypeError("learners must be a list of learners, got a single one")
    members = tuple(as_learner(f"learners[{i}]", each) for i, each in enumerate(learners))
    if not members:
        raise ValueError("learners is empty")
    return members


def _as_bettor(name: str, member: Learner) -> CoinBettor:
    if isinstance(member, Normalized):
        raise TypeError(
            f"{name} is {member.name}, but the members of a mixture share their units; leave out "
            "normalized, or write normalized(mixture([...]))"
        )
    if not isinstance(member, CoinBettor):
        raise TypeError(f"{name} is {member.name}, but a mixture needs coin bettors; use addition")
    return member


def _prior(weights: ArrayLike | Sequence[float], count: int) -> Array:
    prior = jnp.asarray(weights, float)
    if prior.shape != (count,):
        raise ValueError(f"weights has shape {prior.shape}, but there are {count} learners")
    if not is_traced(weights) and not all(0 < w < np.inf for w in np.asarray(weights)):
        raise ValueError(f"weights must be positive and finite, got {weights}")
    return prior


def _shared_limit(bettors: Sequence[CoinBettor]) -> ArrayLike | str | None:
    """The members' `max_grad_norm`. One that has none starts at 1, and so agrees with 1."""
    limits = [bettor.scale.max_grad_norm for bettor in bettors]
    starts = [1.0 if limit is None else limit for limit in limits]
    if len({id(limit) if is_traced(limit) else str(limit) for limit in starts}) > 1:
        raise ValueError(f"the learners differ in max_grad_norm, {limits}; give the mixture one")
    return next((limit for limit in limits if limit is not None), None)
