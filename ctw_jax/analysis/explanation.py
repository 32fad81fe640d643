"""What a learner found: what it plays in which context, and its most probable trees."""

import dataclasses
from collections.abc import Sequence
from typing import overload

import numpy as np

from ctw_jax._numerics.printing import numbers_row, printable, printed
from ctw_jax.analysis.features import ModelExplanation, explain_model
from ctw_jax.analysis.policy import Policy, policy_of
from ctw_jax.contexts.shape import Path
from ctw_jax.learners.ctw import TreeStatistics
from ctw_jax.learners.members import members
from ctw_jax.learners.state import State
from ctw_jax.models.state import ModelState

_MOST_ROWS = 16  # A printed table then fits on one screen.
_TIE = 1e-5  # Log probabilities that are this close differ only by rounding.


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One context of a suffix tree.

    Attributes:
      suffix: the context. Past symbols come oldest first, as a string if there are two of them
        and otherwise as a tuple. For `given_ctw` it is a tuple of the first levels' values.
      visits: the rounds played in this context.
      bet: the KT bet there, flat. It is close to the mean of the negative gradients.
      posterior: the total posterior probability of the trees that have this leaf.
      label: the context in words.
    """

    suffix: str | Path
    visits: int
    bet: np.ndarray
    posterior: float
    label: str = ""


@dataclasses.dataclass(frozen=True)
class Tree:
    """The most probable suffix tree of one CTW state, and its posterior probability.

    Attributes:
      leaves: the tree's leaves, each a `Leaf`.
      posterior: the probability that this is the true tree.
    """

    leaves: tuple[Leaf, ...]
    posterior: float

    @property
    def suffixes(self) -> list[str | Path]:
        """The leaves' contexts. With two symbols, `suffix_tree` accepts them."""
        return [leaf.suffix for leaf in self.leaves]

    def busiest(self, count: int) -> list[Leaf]:
        """Returns the `count` most visited leaves.

        Args:
          count: how many leaves to return at most.

        Returns:
          A list of `Leaf`, with the most visited first.
        """
        return sorted(self.leaves, key=lambda leaf: -leaf.visits)[:count]

    def __str__(self) -> str:
        shown = self.busiest(_MOST_ROWS)
        width = max(7, *(len(leaf.label) for leaf in shown))
        lines = [
            f"Most probable tree: {len(self.leaves):,} context(s), posterior {self.posterior:.3g}",
            f"{'context':>{width}} {'visits':>10} {'posterior':>9}  bet",
        ]
        for leaf in shown:
            bet = numbers_row(leaf.bet, "+.3f")
            lines.append(f"{leaf.label:>{width}} {leaf.visits:>10,} {leaf.posterior:>9.3f}  {bet}")
        if len(shown) < len(self.leaves):
            lines.append(f"and {len(self.leaves) - len(shown):,} less visited")
        return printed(lines)


@dataclasses.dataclass(frozen=True)
class Explanation:
    """What a learner has found, with an entry for each of its members.

    The members are the trees of a forest, or the learners of a mixture. A `ctw` has just one.

    Attributes:
      names: what each member is called.
      weights: a mixture's posterior on each member; for an addition, its share of the wealth.
      trees: each member's most probable tree, or None if it is not a CTW.
      policy: the smallest tree that describes what the learner plays. It is None if the member
        with the most weight is not a CTW.
    """

    names: tuple[str, ...]
    weights: np.ndarray
    trees: tuple[Tree | None, ...]
    policy: Policy | None = None

    @property
    def tree(self) -> Tree | None:
        """The tree of the member with the most weight."""
        return self.trees[int(self.weights.argmax())]

    def __str__(self) -> str:
        parts, several = [], len(self.names) > 1
        if self.policy:
            source = printable(f", from {self.names[self.policy.member]}") * several
            parts.append(f"Policy: {len(self.policy.leaves):,} context(s){source}\n{self.policy}")
        if several:
            order = np.argsort(-self.weights, kind="stable")[:_MOST_ROWS]
            rows = [f"{self.weights[i]:>7.3f}  {self.names[i]}" for i in order]
            parts.append(printed([f"{'weight':>7}  member", *rows]))
        if self.tree and self.policy and len(self.tree.leaves) == 1 < len(self.policy.leaves):
            parts.append("The posterior favours no context, as is usual for a converged learner.")
        elif self.tree:
            parts.append(str(self.tree))
        return "\n\n".join(parts)


@overload
def explain(state: State, names: Sequence[str] | None = None) -> Explanation: ...
@overload
def explain(state: ModelState, names: Sequence[str] | None = None) -> ModelExplanation: ...
def explain(
    state: State | ModelState, names: Sequence[str] | None = None
) -> Explanation | ModelExplanation:
    """Says what a model, a `ctw`, a `given_ctw`, a `forest` or a `mixture` has found.

    Print the result or plot it. For a model it has the features that matter and the best splits.
    For a learner, its `policy` has the contexts in which the learner acts differently. Its `tree`
    is the most probable one, which means something only while the gradients can be predicted.

    >>> import ctw_jax as cj
    >>> grads = np.tile([-1.0, 1.0], 50)
    >>> state = cj.run(cj.ctw(3, cj.axis_quantizer(0)), cj.losses.linear, 0.0, grads).state
    >>> explain(state).policy.suffixes
    ['+', '-']

    Args:
      state: the state of one run. Index a state from `vmap` first.
      names: a name for each feature of a model, each member of a learner, or each level of a
        `given_ctw`. By default they are numbered.

    Returns:
      A `ModelExplanation` for a model, and an `Explanation` for a learner.
    """
    if np.ndim(state.skipped) != 0:
        raise ValueError("state is a batch; pick one with jax.tree.map(lambda x: x[i], state)")
    if isinstance(state, ModelState):
        return explain_model(state, names)
    found = members(state)
    if found is None or found.trees == [None]:
        raise TypeError(f"state is of {state.kind}, which has no trees or members to weigh")
    count, first, levels = len(found.trees), found.trees[0], None
    names = None if names is None else tuple(names)
    if names is not None and count == 1 and first and first.shape.given:
        if len(names) != first.shape.depth:
            raise ValueError(f"names has {len(names)} entries for {first.shape.depth} levels")
        names, levels = None, names
    if names is None:
        noun = "quantizer" if found.per_quantizer else "member"
        noun = "side" if found.per_quantizer and " sides" in state.kind else noun
        names = tuple(f"{noun} {i}" for i in range(count))
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries for {count} members")
    trees = tuple(None if tree is None else _most_probable(tree, levels) for tree in found.trees)
    policy = policy_of(state, found, levels) if trees[found.weights.argmax()] else None
    return Explanation(names, found.weights, trees, policy)


def _most_probable(statistics: TreeStatistics, levels: Sequence[str] | None) -> Tree:
    """Finds the subtree of the highest posterior, by context-tree maximizing.

    A node that is in the tree is a leaf with the odds beta. From the last level up, `best` gets the
    log probability of each node's most probable subtree. The tree is then read off from the root.
    """
    shape, visits, bets, log_betas = statistics
    log_stop, log_split = -np.logaddexp(0, -log_betas), -np.logaddexp(0, log_betas)
    log_stop[shape.level(shape.depth)] = 0  # The last level cannot split.
    best = log_stop.copy()
    for k in reversed(range(shape.depth)):
        level, children = shape.level(k), shape.by_parent(best[shape.level(k + 1)], k)
        best[level] = np.maximum(log_stop[level], log_split[level] + children.sum(axis=0))

    def leaf(path: Path) -> Leaf:
        row, above = shape.row(path), [shape.row(path[:k]) for k in range(len(path))]
        posterior = float(np.exp(log_split[above].sum() + log_stop[row]))
        label = shape.label(path, levels)
        return Leaf(shape.context(path), int(visits[row]), bets[row], posterior, label)

    # Exact ties are common, as where one child has all the visits. The smaller tree wins them.
    paths = shape.leaves(lambda row: log_stop[row] < best[row] - _TIE)
    return Tree(tuple(map(leaf, paths)), float(np.exp(best[1])))
