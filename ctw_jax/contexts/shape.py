"""The shape of a context tree, and the numbering of its nodes."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

Path = tuple[int, ...]  # A path lists the branches that lead from the root to a node.


@dataclasses.dataclass(frozen=True)
class TreeShape:
    """A tree in which every node of level k has `sizes[k]` children.

    A node's code is its path read as a number, with the first branch as the lowest digit. The
    table has the levels one after another from row 1, each in the order of its codes.

    >>> TreeShape((2, 2, 2)).row((1, 0))
    5

    Attributes:
      sizes: the number of branches at each level.
      given: whether the caller names the path. If not, it is the past symbols, newest first.
    """

    sizes: tuple[int, ...]
    given: bool = False

    @property
    def depth(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def widths(self) -> list[int]:
        """The number of nodes in each level, from the root's to the last."""
        return list(itertools.accumulate(self.sizes, operator.mul, initial=1))

    @functools.cached_property
    def firsts(self) -> list[int]:
        """The row at which each level starts, followed by the number of rows."""
        return list(itertools.accumulate(self.widths, initial=1))

    def row(self, path: Path) -> int:
        """Returns the row of the node that `path` leads to."""
        return self.firsts[len(path)] + sum(map(operator.mul, path, self.widths))

    def level(self, k: int) -> slice:
        """Returns the rows of level k."""
        return slice(*self.firsts[k : k + 2])

    def by_parent(self, values: np.ndarray, k: int) -> np.ndarray:
        """Groups the `values` of level k + 1 as `[branch, node of level k, ...]`."""
        return values.reshape(self.sizes[k], self.widths[k], *values.shape[1:])

    def leaves(self, splits: Callable[[int], bool], path: Path = ()) -> Iterator[Path]:
        """Yields the leaves of the subtree whose inner nodes are the rows for which `splits`."""
        if len(path) == self.depth or not splits(self.row(path)):
            yield path
            return
        for branch in range(self.sizes[len(path)]):
            yield from self.leaves(splits, (*path, branch))

    def context(self, path: Path) -> str | Path:
        """Spells a path as users write it. Past symbols come oldest first, and two are + and -."""
        if self.given:
            return path
        if set(self.sizes) <= {2}:
            return "".join("+-"[branch] for branch in reversed(path))
        return path[::-1]

    def words(self, path: Path, levels: Sequence[str] | None = None) -> tuple[str, ...]:
        """Names each branch of a path. `levels` has the names of a given tree's levels."""
        if not self.given:
            return tuple(map(str, self.context(path)[::-1]))
        names = levels or [f"level {k}" for k in range(self.depth)]
        return tuple(f"{names[k]}={branch}" for k, branch in enumerate(path))

    def label(self, path: Path, levels: Sequence[str] | None = None) -> str:
        """Names the context that a path leads to."""
        if self.given:
            return ", ".join(self.words(path, levels)) or "(any)"
        context = self.context(path)
        return (context if isinstance(context, str) else " ".join(map(str, context))) or "(any)"
