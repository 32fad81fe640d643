"""Takes the state of a combined learner apart, for code that reports on what it has learned."""

import operator
from typing import NamedTuple

import jax
import numpy as np

from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import BettorMemory
from ctw_jax.learners.combine import Addition, MixtureMemory
from ctw_jax.learners.ctw import TreeStatistics, tree_statistics
from ctw_jax.learners.groups import Listed
from ctw_jax.learners.state import Memory, State


class Members(NamedTuple):
    """The members of a mixture, an addition or a forest. Any other learner is its only member.

    Attributes:
      weights: a mixture's posterior on each member, or in an addition its share of the wealth.
      trees: the statistics of each member that is a single CTW tree, and None for the others.
      per_quantizer: whether the members are the trees of a forest.
    """

    weights: np.ndarray
    trees: list[TreeStatistics | None]
    per_quantizer: bool


def members(state: State) -> Members:
    """Lists the members of the learner that made `state`."""
    log_weights, memories = _weighted_strategies(jax.device_get(state.memory))
    # A list of members keeps their memories in a tuple, and a forest stacks them along an axis.
    if stacked := not isinstance(memories, tuple):
        memories = [jax.tree.map(operator.itemgetter(i), memories) for i in range(len(log_weights))]
    weights = np.exp(log_weights.astype(np.float64) - log_weights.max())
    return Members(weights / weights.sum(), list(map(tree_statistics, memories)), stacked)


def addend(learner: Learner, state: State, i: int) -> State:
    """Returns the state of member `i` of an `addition`, as if that member had run alone."""
    assert isinstance(learner, Addition)
    assert isinstance(learner.group, Listed)
    return state.replace(memory=state.memory[i], kind=learner.group.members[i].name)


def _weighted_strategies(memory: Memory) -> tuple[np.ndarray, Memory]:
    """The members' log weights, up to a constant, and the memories of their strategies."""
    if isinstance(memory, tuple) and memory and all(isinstance(m, BettorMemory) for m in memory):
        return np.array([m.log_wealth.value for m in memory]), tuple(m.strategy for m in memory)
    if not isinstance(memory, BettorMemory):
        return np.zeros(1), (None,)
    if np.ndim(memory.log_wealth.value) == 1:  # This is a forest whose trees are added.
        return np.asarray(memory.log_wealth.value), memory.strategy
    if isinstance(memory.strategy, MixtureMemory):
        return np.asarray(memory.strategy.log_weights.value), memory.strategy.members
    return np.zeros(1), (memory.strategy,)
