"""Contexts that follow from the last few symbols: Markov contexts and whole context trees.

Each round gives one symbol, +1 or -1. A history holds the past symbols as an integer, in which bit
k is set if the symbol k + 1 rounds ago was -1. It starts at 0, as if all earlier symbols had been
+1.
"""

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import PyTree, select, static
from ctw_jax._support import checks
from ctw_jax.contexts.base import Context, one_value
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.quantizers import Quantizer, QuantizerLike, as_quantizer, as_symbol
from ctw_jax.contexts.table import Table


class History(Context):
    """A context whose state follows from the last `depth` symbols.

    The symbols come from `quantizer`, or from the `side` argument if that is None.
    """

    depth: int = static()
    quantizer: Quantizer | None

    @property
    def takes_side(self) -> bool:
        return self.quantizer is None

    def locate(self, history: Array) -> Array:
        """Returns the places `[k]` of the rows that `history` makes active."""
        raise NotImplementedError

    def symbol(self, feedback: Feedback) -> Array:
        """Returns the round's symbol, or 0 if it is out of range."""
        if self.quantizer is not None:
            return self.quantizer(feedback.grad)
        need = "with no quantizer, update needs the round's symbol, +1 or -1, as side="
        return as_symbol(one_value(feedback.cue.side, need))

    def extend(self, history: Array, symbol: Array) -> Array:
        """Returns the history one round later."""
        return ((history << 1) | (symbol < 0).astype(history.dtype)) & ((1 << self.depth) - 1)

    def start(self, row: PyTree) -> Table:
        return self._at(super().start(row).rows, jnp.zeros((), jnp.int32))

    def accepts(self, feedback: Feedback) -> Array:
        return self.symbol(feedback) != 0

    def read(self, table: Table, side: PyTree) -> PyTree:
        return table.active

    def write(self, table: Table, rows: PyTree, feedback: Feedback) -> Table:
        assert table.history is not None
        assert table.index is not None
        rows, history = select(
            feedback.usable,
            (rows, self.extend(table.history, self.symbol(feedback))),
            (table.active, table.history),
        )
        return self._at(table.rows_with(table.index, rows), history)

    def _at(self, rows: PyTree, history: Array) -> Table:
        return Table.at(rows, history, self.locate(history))


class Markov(History):
    """A context with one state for each possible history."""

    @property
    def name(self) -> str:
        return f"markov({self.depth})"

    def __repr__(self) -> str:
        return call("markov", self.depth, self.quantizer)

    @property
    def size(self) -> int:
        return 1 << self.depth

    def locate(self, history: Array) -> Array:
        return history[None]


class ContextTree(History):
    """A context in which every suffix of the history is active at once.

    The suffixes are the nodes of a perfect binary tree, and the active ones are a path from its
    root to a leaf. The suffix of length k whose bits are h is row 2**k + h, so the root is row 1
    and row 0 is unused.
    """

    @property
    def name(self) -> str:
        return f"depth={self.depth}"

    @property
    def size(self) -> int:
        return 2 << self.depth

    def locate(self, history: Array) -> Array:
        first = 1 << jnp.arange(self.depth + 1, dtype=history.dtype)
        return first + (history & (first - 1))


def markov(depth: int, quantizer: QuantizerLike | None = None) -> Context:
    """Makes the context of the last `depth` symbols, which has 2**depth states.

    With no quantizer, `update` takes the round's symbol as `side=`.
    """
    return Markov(checks.whole_number("depth", depth), as_quantizer(quantizer))


def context_tree(depth: int, quantizer: QuantizerLike | None) -> ContextTree:
    """Makes the context of the learners that keep a whole tree, and checks its arguments."""
    return ContextTree(checks.whole_number("depth", depth), as_quantizer(quantizer))
