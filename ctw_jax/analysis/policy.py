"""The smallest tree that describes what a learner plays.

Once a learner has converged, the coins of every context add up to about zero. Its posterior over
trees then falls back to the prior, though its actions may differ widely between contexts. So this
module looks at the actions. It takes the action in every deepest context, and merges the contexts
whose actions are alike.
"""

import dataclasses
import operator
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from ctw_jax._numerics.flattening import flatten, unflatten, working_dtype
from ctw_jax._numerics.printing import numbers_row, printed
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.contexts.shape import Path, TreeShape
from ctw_jax.learners.members import Members
from ctw_jax.learners.state import Memory, State, WrappedMemory

_SPLIT_COST = 0.01  # A split must explain this share of the variance of the moves.
# After n rounds, a move wavers by about its own size over sqrt(n). A split must also explain this
# many times the square of that, or the wavering of a large common part would count as a policy.
_WAVERING = 4
# A learner that has won nothing makes tiny moves, and they differ between contexts by chance. Its
# contexts count only if its bets differ by this many squared standard errors.
_LEAST_EVIDENCE = 1.0
_MOST_ROWS = 32  # A printed table then fits on one screen.


@dataclasses.dataclass(frozen=True)
class PolicyLeaf:
    """One context of a `Policy`.

    Attributes:
      suffix: the context. Past symbols come oldest first, as a string if there are two of them
        and otherwise as a tuple. For `given_ctw` it is a tuple of the first levels' values.
      visits: the rounds played in this context.
      action: what the learner now plays there on average, shaped like the parameters.
      label: the context in words.
      branches: the words for each branch on the way from the root.
    """

    suffix: str | Path
    visits: int
    action: PyTree
    label: str
    branches: tuple[str, ...]

    @property
    def flat_action(self) -> np.ndarray:
        """The action as one vector."""
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.action)])


@dataclasses.dataclass(frozen=True)
class Policy:
    """The contexts in which a learner acts differently, and the `member` whose tree has them."""

    leaves: tuple[PolicyLeaf, ...]
    member: int

    @property
    def suffixes(self) -> list[str | Path]:
        """The leaves' contexts. With two symbols, `suffix_tree` accepts them."""
        return [leaf.suffix for leaf in self.leaves]

    def busiest(self, count: int) -> list[PolicyLeaf]:
        """Returns the `count` most visited leaves, in the order of the tree."""
        order = np.argsort([-leaf.visits for leaf in self.leaves], kind="stable")
        return [self.leaves[i] for i in sorted(order[:count])]

    def __str__(self) -> str:
        shown = self.busiest(_MOST_ROWS)
        width = max(7, *(len(leaf.label) for leaf in shown))
        lines = [f"{'context':>{width}} {'visits':>10}  action"]
        for leaf in shown:
            action = numbers_row(leaf.flat_action, "+10.4g")
            lines.append(f"{leaf.label:>{width}} {leaf.visits:>10,} {action}")
        if len(shown) < len(self.leaves):
            lines.append(f"and {len(self.leaves) - len(shown):,} less visited")
        return printed(lines)


def policy_of(state: State, found: Members, levels: Sequence[str] | None) -> Policy:
    """Describes the actions by the tree whose contexts move them most.

    The other members of a forest or a mixture count with their mean moves.
    """
    stakes = found.stakes / (scale := found.stakes.max() or 1.0)  # Squares must not overflow.
    # Moves are compared in the units of the leading member, so that no feature's unit matters.
    stretch = found.stretches[found.stakes.argmax()]
    stretch = np.where(stretch > 0, stretch, 1)
    factors = stakes[:, None] * found.stretches / stretch
    trees = {i: (tree.shape, *tree.at_leaves()) for i, tree in enumerate(found.trees) if tree}
    deviations = {i: bets - found.mean_bets[i] for i, (_, _, bets) in trees.items()}
    # Trees that have seen the same symbols share one policy, so their parts add up.
    alike: dict[tuple[TreeShape, bytes], list[int]] = {}
    for i, (shape, visits, _) in trees.items():
        alike.setdefault((shape, visits.tobytes()), []).append(i)
    parts = {
        max(group, key=stakes.__getitem__): np.sum([factors[i] * deviations[i] for i in group], 0)
        for group in alike.values()
    }
    member = max(parts, key=lambda i: _squares(trees[i][1], parts[i]))
    shape, visits, _ = trees[member]
    moves = np.sum(factors * found.mean_bets, axis=0) + parts[member]
    by_chance = _squares(visits, deviations[member]) < _LEAST_EVIDENCE
    cost = np.inf if by_chance and found.wealths[member] <= 1 else _SPLIT_COST
    paths, counts, means = zip(*_pruned(shape, visits, moves, cost), strict=True)
    actions = _actions(state, scale * stretch * np.stack(means))
    leaves = (
        PolicyLeaf(shape.context(p), int(n), action, shape.label(p, levels), shape.words(p, levels))
        for p, n, action in zip(paths, counts, actions, strict=True)
    )
    return Policy(tuple(leaves), member)


def _squares(visits: np.ndarray, vectors: np.ndarray) -> float:
    return float(visits @ np.square(vectors).sum(axis=-1))


def _pruned(
    shape: TreeShape, visits: np.ndarray, moves: np.ndarray, cost: float
) -> Iterator[tuple[Path, float, np.ndarray]]:
    """Yields the path, visits and mean move of each leaf of the best subtree.

    That subtree minimizes the squared deviation of the `moves` from their leaves' means, as a share
    of the whole, plus `cost` for each split. It is found from the last level up.
    """
    rounds = max(visits.sum(), 1)
    variance = _squares(visits, moves - visits @ moves / rounds)
    common = _squares(visits, moves) - variance
    total = variance + min(_WAVERING / _SPLIT_COST / rounds, 1) * common or 1.0
    counts, means = np.zeros(shape.firsts[-1]), np.zeros((shape.firsts[-1], moves.shape[1]))
    counts[shape.level(shape.depth)], means[shape.level(shape.depth)] = visits, moves
    gains = np.zeros(len(counts))  # This is what a node's best subtree gains over a plain leaf.
    for k in reversed(range(shape.depth)):
        n, mean, gain = (shape.by_parent(x[shape.level(k + 1)], k) for x in (counts, means, gains))
        weights = np.where(n.any(axis=0), n, 1)  # A node with no visits gets the plain mean.
        level = shape.level(k)
        counts[level] = n.sum(axis=0)
        means[level] = np.einsum("bn,bnd->nd", weights / weights.sum(axis=0), mean)
        between = np.sum(n * np.square(mean - means[level]).sum(axis=-1), axis=0) / total
        gains[level] = np.maximum(between + gain.sum(axis=0) - cost, 0)
    for path in shape.leaves(lambda row: gains[row] > 0):
        yield path, counts[shape.row(path)], means[shape.row(path)]


def _actions(state: State, moves: np.ndarray) -> list[PyTree]:
    """Turns the bettors' moves `[leaves, dim]` into actions, in the state's own precision."""
    wide = any(leaf.dtype in (np.float64, np.complex128) for leaf in jax.tree.leaves(state.origin))
    with jax.enable_x64(wide):
        moves = moves.astype(working_dtype(state.origin))
        actions = jax.device_get(_from_origin(state.origin, _outward(state.memory, moves)))
    return [jax.tree.map(operator.itemgetter(i), actions) for i in range(len(moves))]


def _outward(memory: Memory, moves: PyTree) -> PyTree:
    if not isinstance(memory, WrappedMemory):
        return moves
    return memory.outward(_outward(memory.inner, moves))


@jax.jit
def _from_origin(origin: PyTree, moves: jax.Array) -> PyTree:
    return jax.vmap(lambda move: unflatten(flatten(origin) + move, origin))(moves)
