"""What a learner found: its most probable suffix trees, and the weight it gives each."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ctw_jax.contexts.suffixes import node
from ctw_jax.learners.ctw import TreeStatistics
from ctw_jax.learners.members import members
from ctw_jax.learners.state import State

_MOST_ROWS, _MOST_COORDINATES = 16, 8  # A printed table then fits on one screen.
_TIE = 1e-5  # Log probabilities that are this close differ only by rounding.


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
        """The leaves' suffixes, which `suffix_tree` accepts."""
        return [leaf.suffix for leaf in self.leaves]

    def busiest(self, count: int) -> list[Leaf]:
        """Returns the `count` most visited leaves."""
        return sorted(self.leaves, key=lambda leaf: -leaf.visits)[:count]

    def __str__(self) -> str:
        shown = self.busiest(_MOST_ROWS)
        width = max(7, *(len(leaf.suffix) for leaf in shown))
        lines = [
            f"Most probable tree: {len(self.leaves):,} context(s), posterior {self.posterior:.3g}",
            f"{'context':>{width}} {'visits':>10} {'posterior':>9}  bet",
        ]
        for leaf in shown:
            bet = " ".join(f"{x:+.3f}" for x in leaf.bet[:_MOST_COORDINATES])
            bet += " ..." * (len(leaf.bet) > _MOST_COORDINATES)
            context = leaf.suffix or "(any)"
            lines.append(f"{context:>{width}} {leaf.visits:>10,} {leaf.posterior:>9.3f}  {bet}")
        if len(shown) < len(self.leaves):
            lines.append(f"and {len(self.leaves) - len(shown):,} less visited")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Explanation:
    """What a learner has found, with an entry for each of its members.

    The members are the trees of a forest, or the learners of a mixture. A `ctw` has just one.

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
            order = np.argsort(-self.weights, kind="stable")[:_MOST_ROWS]
            lines = [f"{'weight':>7}  member"]
            lines += [f"{self.weights[i]:>7.3f}  {self.names[i]}" for i in order]
        return "\n".join(lines + ([] if self.tree is None else [str(self.tree)]))


def explain(state: State, names: Sequence[str] | None = None) -> Explanation:
    """Says what a `ctw`, a `forest` or a `mixture` has found. Print the result, or plot it.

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
    found = members(state)
    trees = tuple(None if tree is None else _most_probable(tree) for tree in found.trees)
    if trees == (None,):
        raise TypeError(f"state is of {state.kind}, which has no trees or members to weigh")
    if names is None:
        noun = "quantizer" if found.per_quantizer else "member"
        names = [f"{noun} {i}" for i in range(len(trees))]
    if len(names) != len(trees):
        raise ValueError(f"names has {len(names)} entries for {len(trees)} members")
    return Explanation(tuple(names), found.weights, trees)


def _most_probable(statistics: TreeStatistics) -> Tree:
    """Finds the suffix tree of the highest posterior, by context-tree maximizing.

    A node that is in the tree is a leaf with the odds beta. From the last level up, `best` gets the
    log probability of each node's most probable subtree. The tree is then read off from the root.
    """
    visits, bets, log_betas = statistics
    log_stop, log_split = -np.logaddexp(0, -log_betas), -np.logaddexp(0, log_betas)
    width = len(log_betas) // 2
    log_stop[width:] = 0  # The last level cannot split.
    best = log_stop.copy()
    while width := width // 2:
        level, children = slice(width, 2 * width), best[2 * width : 4 * width]
        split = log_split[level] + children[:width] + children[width:]
        best[level] = np.maximum(log_stop[level], split)

    def leaves(suffix: str, log_reach: float) -> Iterator[Leaf]:
        i = node(suffix)
        # Exact ties are common, as where one child has all the visits. The smaller tree wins them.
        if log_stop[i] >= best[i] - _TIE:
            yield Leaf(suffix, int(visits[i]), bets[i], float(np.exp(log_reach + log_stop[i])))
        else:
            for symbol in "+-":
                yield from leaves(symbol + suffix, log_reach + log_split[i])

    return Tree(tuple(leaves("", 0.0)), float(np.exp(best[1])))
