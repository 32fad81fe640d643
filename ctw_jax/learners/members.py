"""Takes the state of a combined learner apart, for code that reports on what it has learned."""

import operator
from typing import NamedTuple

import jax
import numpy as np

from ctw_jax.learners.base import Learner, largest_log
from ctw_jax.learners.betting import BettorMemory
from ctw_jax.learners.combine import Addition, MixtureMemory
from ctw_jax.learners.ctw import TreeStatistics, tree_statistics
from ctw_jax.learners.groups import Listed
from ctw_jax.learners.state import Memory, State, innermost


class Members(NamedTuple):
    """The members of a mixture, an addition or a forest. Any other learner is its only member.

    Attributes:
      weights: a mixture's posterior on each member, or in an addition its share of the wealth.
      wealths: the wealth of the bettor that each member belongs to.
      stakes: what each member's bet is multiplied by in the learner's move.
      stretches: what each coordinate `[members, dim]` is then multiplied by, for its unit.
      mean_bets: each member's bet `[members, dim]`, as a mean over the contexts that it has seen.
      trees: the statistics of each member that is a single CTW tree, and None for the others.
      per_quantizer: whether the members are the trees of a forest.
    """

    weights: np.ndarray
    wealths: np.ndarray
    stakes: np.ndarray
    stretches: np.ndarray
    mean_bets: np.ndarray
    trees: list[TreeStatistics | None]
    per_quantizer: bool


def members(state: State) -> Members | None:
    """Lists the members of the learner that made `state`, if they are all coin bettors."""
    memory = jax.device_get(innermost(state.memory))
    if isinstance(memory, tuple) and memory and all(isinstance(m, BettorMemory) for m in memory):
        log_wealth = np.array([m.log_wealth.value for m in memory])
        memories = tuple(m.strategy for m in memory)
    elif isinstance(memory, BettorMemory):
        log_wealth, memories = np.asarray(memory.log_wealth.value), memory.strategy
    else:
        return None
    wealth = np.exp(np.minimum(log_wealth.astype(np.float64), largest_log(log_wealth.dtype)))
    if log_wealth.ndim:  # The members are added, and each has a wealth of its own.
        weights, stakes = _shares(log_wealth), wealth
    elif isinstance(memories, MixtureMemory):
        weights, memories = _shares(memories.log_weights.value), memories.members
        stakes = wealth * weights
    else:
        weights, stakes, memories = np.ones(1), wealth[None], (memories,)
    listed = _listed(memories, len(weights))
    mean_bets = np.stack([_mean_bet(own) for own in listed])
    return Members(
        weights,
        np.broadcast_to(wealth, weights.shape),
        stakes,
        _stretches(memory, np.ones(mean_bets.shape, log_wealth.dtype)),
        mean_bets,
        [tree_statistics(own) for own in listed],
        not isinstance(memories, tuple),
    )


def addend(learner: Learner, state: State, i: int) -> State:
    """Returns the state of member `i` of an `addition`, as if that member had run alone."""
    assert isinstance(learner, Addition)
    assert isinstance(learner.group, Listed)
    return state.replace(memory=state.memory[i], kind=learner.group.members[i].name)


def _stretches(memory: Memory, ones: np.ndarray) -> np.ndarray:
    with jax.enable_x64(ones.dtype == np.float64):
        if isinstance(memory, tuple):
            return np.stack([bettor.move(ones[0]) for bettor in memory], dtype=np.float64)
        return np.asarray(memory.move(ones), np.float64)


def _shares(logs: np.ndarray | jax.Array) -> np.ndarray:
    weights = np.exp(np.asarray(logs, np.float64) - logs.max())
    return weights / weights.sum()


def _listed(memories: Memory, count: int) -> list[Memory]:
    """A list of members keeps their memories in a tuple, and a forest stacks them along an axis."""
    if isinstance(memories, tuple):
        return list(memories)
    return [jax.tree.map(operator.itemgetter(i), memories) for i in range(count)]


def _mean_bet(memory: Memory) -> np.ndarray:
    if isinstance(memory, MixtureMemory):
        weights = _shares(memory.log_weights.value)
        return weights @ np.stack(list(map(_mean_bet, _listed(memory.members, len(weights)))))
    if tree := tree_statistics(memory):
        visits, bets = tree.at_leaves()
    else:
        visits, bets = np.asarray(memory.rows.counts.value), np.asarray(memory.rows.bets())
    return visits @ bets / max(visits.sum(), 1)
