"""Contexts that follow from the last few symbols: Markov contexts and whole context trees.

Each round gives one symbol, which is kept as a digit. Of two symbols, +1 is the digit 0 and -1 is
the digit 1. Of more, each is its own digit. A history holds the past digits as one integer, with
the newest as its lowest digit. It starts at 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import PyTree, select, static
from ctw_jax._support import checks
from ctw_jax.contexts.base import Context, one_value
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.quantizers import (
    Quantizer,
    QuantizerLike,
    as_digit,
    as_quantizer,
    as_symbol,
)
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.contexts.table import Table


class History(Context):
    """A context whose state follows from the last `depth` symbols.

    The symbols come from `quantizer`, or from the `side` argument if that is None.
    """

    depth: int = static()
    quantizer: Quantizer | None
    symbols: int = static(default=2, kw_only=True)

    @property
    def takes_side(self) -> bool:
        return self.quantizer is None

    @property
    def alphabet(self) -> str:
        """The part of a name that gives the number of symbols, if that is not two."""
        return "" if self.symbols == 2 else f", symbols={self.symbols}"

    def locate(self, history: Array) -> Array:
        """Returns the places `[k]` of the rows that `history` makes active."""
        raise NotImplementedError

    def digit(self, feedback: Feedback) -> Array:
        """Returns the round's symbol as a digit, or -1 if it is out of range."""
        if self.quantizer is not None:
            symbol = self.quantizer(feedback.grad)
        else:
            values = "+1 or -1, or 1 or 0" if self.symbols == 2 else f"from 0 to {self.symbols - 1}"
            need = f"with no quantizer, update needs the round's symbol, {values}, as side="
            symbol = one_value(feedback.cue.side, need)
            if self.symbols == 2:  # A side of 0 is False, but a quantizer's 0 is no symbol.
                symbol = jnp.where(symbol.astype(bool), as_symbol(symbol), -1)
        if self.symbols > 2:
            return as_digit(symbol, self.symbols)
        symbol = as_symbol(symbol)
        return jnp.where(symbol == 0, -1, (symbol < 0).astype(jnp.int32))

    def extend(self, history: Array, digit: Array) -> Array:
        """Returns the history one round later."""
        if self.symbols == 2 or self.depth == 0:
            return ((history << 1) | digit) & ((1 << self.depth) - 1)
        return history % self.symbols ** (self.depth - 1) * self.symbols + digit

    def start(self, row: PyTree) -> Table:
        return self._at(super().start(row).rows, jnp.zeros((), jnp.int32))

    def accepts(self, feedback: Feedback) -> Array:
        # A gradient that is not finite has no symbol, and that is no fault of the quantizer.
        excused = ~feedback.usable & (self.quantizer is not None)
        return (self.digit(feedback) >= 0) | excused

    def read(self, table: Table, side: PyTree) -> PyTree:
        return table.active

    def write(self, table: Table, rows: PyTree, feedback: Feedback) -> Table:
        assert table.history is not None
        assert table.index is not None
        rows, history = select(
            feedback.usable,
            (rows, self.extend(table.history, self.digit(feedback))),
            (table.active, table.history),
        )
        return self._at(table.rows_with(table.index, rows), history)

    def _at(self, rows: PyTree, history: Array) -> Table:
        return Table.at(rows, history, self.locate(history))


class Markov(History):
    """A context with one state for each possible history."""

    @property
    def name(self) -> str:
        return f"markov({self.depth}{self.alphabet})"

    def __repr__(self) -> str:
        return call("markov", self.depth, self.quantizer, symbols=(self.symbols, 2))

    @property
    def size(self) -> int:
        return self.symbols**self.depth

    def locate(self, history: Array) -> Array:
        return history[None]


class ContextTree(History):
    """A context in which every suffix of the history is active at once.

    The suffixes are the nodes of a perfect tree, and the active ones are a path from its root to a
    leaf. With two symbols, the suffix of length k whose bits are h is row 2**k + h.
    """

    @property
    def shape(self) -> TreeShape:
        return TreeShape((self.symbols,) * self.depth)

    @property
    def name(self) -> str:
        return f"depth={self.depth}{self.alphabet}"

    @property
    def size(self) -> int:
        return self.shape.firsts[-1]

    def locate(self, history: Array) -> Array:
        if self.symbols == 2:  # Bits are quicker than division.
            first = 1 << jnp.arange(self.depth + 1, dtype=history.dtype)
            return first + (history & (first - 1))
        # A tree too large for int32 is refused by `init`, which must first be able to size it.
        firsts, widths = (
            np.array([min(n, 2**31 - 1) for n in numbers], np.int32)
            for numbers in (self.shape.firsts[:-1], self.shape.widths)
        )
        return history % widths + firsts


def markov(depth: int, quantizer: QuantizerLike | None = None, symbols: int = 2) -> Context:
    """Makes the context of the last `depth` symbols, which has `symbols**depth` states.

    >>> markov(3, jnp.sign).size
    8

    Args:
      depth: how many of the latest symbols make the state.
      quantizer: makes a symbol of each gradient. With none, `update` takes the round's symbol as
        `side=`.
      symbols: how many symbols there are. Two are +1 and -1, True and False, or 1 and 0. More are
        whole numbers from 0, as `bin_quantizer` gives them.

    Returns:
      A context, to give to `kt`, `ogd`, `dfeg` or `adanormal`.
    """
    tree = context_tree(depth, quantizer, symbols)
    return Markov(tree.depth, tree.quantizer, symbols=tree.symbols)


def context_tree(depth: int, quantizer: QuantizerLike | None, symbols: int = 2) -> ContextTree:
    """Makes the context of the learners that keep a whole tree, and checks its arguments."""
    depth, symbols = checks.whole_number("depth", depth), checks.whole_number("symbols", symbols, 2)
    return ContextTree(depth, as_quantizer(quantizer, symbols), symbols=symbols)
