"""What a learner found: its most probable suffix trees, and the weight it gives each."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from ctw_jax._table import Table
from ctw_jax.learners.base import Memory, State
from ctw_jax.learners.betting import Account
from ctw_jax.learners.combine import Posterior
from ctw_jax.learners.ctw import Nodes
from ctw_jax.suffixes import node


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One context of a suffix tree.

    Attributes:
      suffix: the past symbols, oldest first, as `suffix_tree` takes them.
      visits: the rounds played in this context.
      bet: the KT bet there, flat. It is close to the mean of the negative gradients.
      posterior: the total posterior probability of the trees that have this leaf.
    """

    suffix: str
    visits: int
    bet: np.ndarray
    posterior: float


@dataclasses.dataclass(frozen=True)
class Tree:
    """The most probable suffix tree of one CTW state, and its posterior probability."""

    leaves: tuple[Leaf, ...]
    posterior: float

    @property
    def suffixes(self) -> list[str]:
        return [leaf.suffix for leaf in self.leaves]

    def busiest(self, count: int) -> list[Leaf]:
        """The `count` most visited leaves."""
        return sorted(self.leaves, key=lambda leaf: -leaf.visits)[:count]

    def __str__(self) -> str:
        shown = self.busiest(16)
        width = max(7, *(len(leaf.suffix) for leaf in shown))
        lines = [
            f"Most probable tree: {len(self.leaves):,} context(s), posterior {self.posterior:.3g}",
            f"{'context':>{width}} {'visits':>10} {'posterior':>9}  bet",
        ]
        for leaf in shown:
            bet = " ".join(f"{x:+.3f}" for x in leaf.bet[:8]) + " ..." * (len(leaf.bet) > 8)
            context = leaf.suffix or "(any)"
            lines.append(f"{context:>{width}} {leaf.visits:>10,} {leaf.posterior:>9.3f}  {bet}")
        if len(shown) < len(self.leaves):
            lines.append(f"and {len(self.leaves) - len(shown):,} less visited")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Explanation:
    """One entry for each quantizer of a forest or member of a mixture; for a `ctw`, just one.

    Attributes:
      names: what each member is called.
      weights: a mixture's posterior on each member; for an addition, its share of the wealth.
      trees: each member's most probable tree, or None if it is not a CTW.
    """

    names: tuple[str, ...]
    weights: np.ndarray
    trees: tuple[Tree | None, ...]

    @property
    def tree(self) -> Tree | None:
        """The tree of the member with the most weight."""
        return self.trees[int(self.weights.argmax())]

    def __str__(self) -> str:
        lines = []
        if len(self.names) > 1:
            order = np.argsort(-self.weights, kind="stable")[:16]
            lines = [f"{'weight':>7}  member"]
            lines += [f"{self.weights[i]:>7.3f}  {self.names[i]}" for i in order]
        return "\n".join(lines + ([] if self.tree is None else [str(self.tree)]))


def explain(state: State, names: Sequence[str] | None = None) -> Explanation:
    """What a `ctw`, a `forest` or a `mixture` has found. Print it, or see `plot_explanation`.

    >>> import ctw_jax as cj
    >>> grads = np.tile([-1.0, 1.0], 50)
    >>> state = cj.run(cj.ctw(3, cj.axis_quantizer(0)), cj.losses.linear, 0.0, grads).state
    >>> explain(state).tree.suffixes
    ['+', '-']

    Args:
      state: the state of one run. Index a state from `vmap` first.
      names: a name for each member. By default they are numbered.
    """
    if np.ndim(state.skipped) != 0:
        raise ValueError("state is a batch; pick one with jax.tree.map(lambda x: x[i], state)")
    log_weights, members = _members(jax.device_get(state.memory))
    trees = tuple(map(_tree, members))
    if trees == (None,):
        raise TypeError(f"state is of {state.kind}, which has no trees or members to weigh")
    if names is None:
        noun = "quantizer" if "(forest of" in state.kind.split(",")[0] else "member"
        names = [f"{noun} {i}" for i in range(len(trees))]
    if len(names) != len(trees):
        raise ValueError(f"names has {len(names)} entries for {len(trees)} members")
    weights = np.exp(log_weights.astype(np.float64) - log_weights.max())
    return Explanation(tuple(names), weights / weights.sum(), trees)


def _members(memory: Memory) -> tuple[np.ndarray, Sequence[Memory]]:
    """Unnormalized log weights, and the memories of the strategies that they weigh."""
    if isinstance(memory, tuple) and all(isinstance(member, Account) for member in memory):
        return np.array([m.log_wealth.value for m in memory]), [m.strategy for m in memory]
    if not isinstance(memory, Account):
        return np.zeros(1), [None]
    if np.ndim(memory.log_wealth.value) == 1:
        log_weights, members = memory.log_wealth.value, memory.strategy
    elif isinstance(memory.strategy, Posterior):
        log_weights, members = memory.strategy.log_weights.value, memory.strategy.members
    else:
        return np.zeros(1), [memory.strategy]
    if not isinstance(members, tuple):
        members = [jax.tree.map(operator.itemgetter(i), members) for i in range(len(log_weights))]
    return np.asarray(log_weights), members


def _tree(memory: Memory) -> Tree | None:
    """Context-tree maximizing. Given that a node is in the tree, it is a leaf with odds beta."""
    if not isinstance(memory, Table) or not isinstance(memory.rows, Nodes):
        return None
    log_betas, coins = np.asarray(memory.rows.log_betas.value, np.float64), memory.rows.coins
    visits, bets = np.asarray(coins.counts.as_count()), np.asarray(coins.bets())
    log_stop, log_split = -np.logaddexp(0, -log_betas), -np.logaddexp(0, log_betas)
    width = len(log_betas) // 2
    log_stop[width:] = 0  # the last level cannot split
    best = log_stop.copy()
    while width := width // 2:
        level, children = slice(width, 2 * width), best[2 * width : 4 * width]
        split = log_split[level] + children[:width] + children[width:]
        best[level] = np.maximum(log_stop[level], split)

    def leaves(suffix: str, log_reach: float) -> Iterator[Leaf]:
        i = node(suffix)
        # Exact ties are common, as where one child has all the visits. The smaller tree wins them.
        if log_stop[i] >= best[i] - 1e-5:
            yield Leaf(suffix, int(visits[i]), bets[i], float(np.exp(log_reach + log_stop[i])))
        else:
            for symbol in "+-":
                yield from leaves(symbol + suffix, log_reach + log_split[i])

    return Tree(tuple(leaves("", 0.0)), float(np.exp(best[1])))
