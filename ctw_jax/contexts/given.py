"""Contexts that the caller names before each action: one state, or a path through a tree."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import PyTree, select, static
from ctw_jax._support import checks
from ctw_jax.contexts.base import Context, one_value
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.quantizers import as_digit
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.contexts.table import Table


class Known(Context):
    """A context whose active rows follow from this round's `side` alone."""

    @property
    def takes_side(self) -> bool:
        return True

    def locate(self, side: PyTree) -> tuple[Array, Array]:
        """Returns the places `[k]` of the active rows, and whether `side` is in range.

        The places are distinct and in the table, whatever `side` is.
        """
        raise NotImplementedError

    def accepts(self, feedback: Feedback) -> Array:
        return self.locate(feedback.cue.side)[1]

    def read(self, table: Table, side: PyTree) -> PyTree:
        index, valid = self.locate(side)
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), table.peek(index))

    def write(self, table: Table, rows: PyTree, feedback: Feedback) -> Table:
        index, _ = self.locate(feedback.cue.side)
        return Table(table.rows_with(index, select(feedback.usable, rows, table.peek(index))))


class Given(Known):
    """A context in which the caller names each round's state."""

    num_states: int = static()

    @property
    def name(self) -> str:
        return f"given({self.num_states})"

    def __repr__(self) -> str:
        return self.name

    @property
    def size(self) -> int:
        return self.num_states

    def locate(self, side: PyTree) -> tuple[Array, Array]:
        state = one_value(side, f"{self.name} needs the state as side=, in predict and update")
        index = as_digit(state, self.num_states)
        return jnp.maximum(index, 0)[None], index >= 0


class GivenTree(Known):
    """A context in which the caller names a path from the root of a tree to a leaf."""

    shape: TreeShape = static()

    @property
    def name(self) -> str:
        return f"sizes={list(self.shape.sizes)}"

    @property
    def size(self) -> int:
        return self.shape.firsts[-1]

    def locate(self, side: PyTree) -> tuple[Array, Array]:
        shape = self.shape
        branches = list(map(as_digit, self._levels(side), shape.sizes))
        code = jnp.zeros((), jnp.int32)
        rows = [code + shape.firsts[0]]
        for k, branch in enumerate(branches):
            code += jnp.maximum(branch, 0) * shape.widths[k]
            rows.append(code + shape.firsts[k + 1])
        return jnp.stack(rows), jnp.stack(branches).min() >= 0

    def _levels(self, side: PyTree) -> list[Array]:
        """Splits `side`, which is a vector or a tuple of scalars, into one value for each level."""
        depth = self.shape.depth
        need = f"given_ctw needs side= with {depth} whole number(s) a round, one for each level"
        if side is None:
            raise ValueError(f"side is missing: {need}, in predict and update")
        values = list(side) if isinstance(side, tuple) or np.ndim(side) == 1 else [side]
        if len(values) != depth or any(np.ndim(value) for value in values):
            raise ValueError(f"{need}, but got the shape {jax.tree.map(np.shape, side)}")
        return list(map(jnp.asarray, values))


def given(num_states: int) -> Context:
    """Makes a context whose state the caller passes to `predict` and `update` as `side=`.

    A state is a whole number in `[0, num_states)`. With any other value, `predict` gives the
    starting point, and `update` skips the round and counts it.

    >>> given(24).size  # one state for each hour
    24

    Args:
      num_states: how many states there are.

    Returns:
      A context, to give to `kt`, `ogd`, `dfeg` or `adanormal`.
    """
    return Given(checks.whole_number("num_states", num_states, 1))


def given_tree(sizes: Sequence[int]) -> GivenTree:
    """Makes the context of `given_ctw`, and checks its argument."""
    if np.ndim(sizes) != 1 or len(sizes) == 0:
        raise ValueError(f"sizes must list the number of values at each level, got {sizes!r}")
    checked = tuple(checks.whole_number("each of sizes", size, 1) for size in sizes)
    return GivenTree(TreeShape(checked, given=True))
