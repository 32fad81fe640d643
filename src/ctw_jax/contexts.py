"""Contexts say which rows of a learner's table a round reads and writes.

A history is the past symbols as an integer: bit k is set if the symbol k + 1 rounds ago was -1.
It starts at 0, all +1.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax import _checks, _xla
from ctw_jax._pytree import Frozen, PyTree, select, static
from ctw_jax._round import Outcome
from ctw_jax._table import Table
from ctw_jax.quantizers import Quantizer, QuantizerLike, as_quantizer, as_symbol


class Context(Frozen):
    """No context at all: one state. Subclasses have more."""

    @property
    def name(self) -> str:
        return ""

    @property
    def size(self) -> int:
        """The number of rows."""
        return 1

    @property
    def takes_side(self) -> bool:
        return False

    def start(self, row: PyTree) -> Table:
        """A table with `row` in every state."""
        return Table(jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.size,)), row))

    def accepts(self, outcome: Outcome) -> Array:
        """Whether the round's side information is in range."""
        return jnp.array(True)

    def read(self, table: Table, side: PyTree) -> PyTree:
        """The active rows, with leaves `[k, ...]`."""
        return table.rows

    def write(self, table: Table, rows: PyTree, outcome: Outcome) -> Table:
        """The table with `rows` in place of the active ones, ready for the next round."""
        return Table(select(outcome.usable, rows, table.rows))


class Given(Context):
    """The caller names the state."""

    num_states: int = static()

    @property
    def name(self) -> str:
        return f"given({self.num_states})"

    @property
    def size(self) -> int:
        return self.num_states

    @property
    def takes_side(self) -> bool:
        return True

    def accepts(self, outcome: Outcome) -> Array:
        return self._locate(outcome.cue.side)[1]

    def read(self, table: Table, side: PyTree) -> PyTree:
        index, valid = self._locate(side)
        rows = _xla.read_rows_now(table.rows, index)
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), rows)

    def write(self, table: Table, rows: PyTree, outcome: Outcome) -> Table:
        index, _ = self._locate(outcome.cue.side)
        rows = select(outcome.usable, rows, self.read(table, outcome.cue.side))
        return Table(_xla.write_rows(table.rows, index, rows))

    def _locate(self, side: PyTree) -> tuple[Array, Array]:
        state = _one_value(side, f"{self.name} needs the state as side=, in predict and update")
        index = state.astype(jnp.int32)
        valid = (index >= 0) & (index < self.num_states) & (index.astype(state.dtype) == state)
        return jnp.where(valid, index, 0)[None], valid


class History(Context):
    """The state follows from the last `depth` symbols."""

    depth: int = static()
    quantizer: Quantizer | None

    @property
    def takes_side(self) -> bool:
        return self.quantizer is None

    def locate(self, history: Array) -> Array:
        """The places `[k]` of the active rows."""
        raise NotImplementedError

    def symbol(self, outcome: Outcome) -> Array:
        """The round's symbol, or 0 if it is out of range."""
        if self.quantizer is not None:
            return self.quantizer(outcome.grad)
        need = "with no quantizer, update needs the round's symbol, +1 or -1, as side="
        return as_symbol(_one_value(outcome.cue.side, need))

    def extend(self, history: Array, symbol: Array) -> Array:
        """The history one round later."""
        return ((history << 1) | (symbol < 0).astype(history.dtype)) & ((1 << self.depth) - 1)

    def start(self, row: PyTree) -> Table:
        return self._at(super().start(row).rows, jnp.zeros((), jnp.int32))

    def accepts(self, outcome: Outcome) -> Array:
        return self.symbol(outcome) != 0

    def read(self, table: Table, side: PyTree) -> PyTree:
        return table.active

    def write(self, table: Table, rows: PyTree, outcome: Outcome) -> Table:
        assert table.history is not None
        assert table.index is not None
        rows, history = select(
            outcome.usable,
            (rows, self.extend(table.history, self.symbol(outcome))),
            (table.active, table.history),
        )
        return self._at(_xla.write_rows(table.rows, table.index, rows), history)

    def _at(self, rows: PyTree, history: Array) -> Table:
        index = self.locate(history)
        return Table(rows, history, index, _xla.read_rows(rows, index))


class Markov(History):
    """One state per history."""

    @property
    def name(self) -> str:
        return f"markov({self.depth})"

    @property
    def size(self) -> int:
        return 1 << self.depth

    def locate(self, history: Array) -> Array:
        return history[None]


class ContextTree(History):
    """Every suffix of the history is active: a path from the root of a perfect tree to a leaf.

    The root is node 1, and the suffix of length k with code h is node 2**k + h. Row 0 is unused.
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
    """The last `depth` symbols: 2**depth states.

    With no quantizer, `update` takes the round's symbol as `side=`.
    """
    return Markov(_checks.whole_number("depth", depth), as_quantizer(quantizer))


def given(num_states: int) -> Context:
    """A state in `[0, num_states)` that the caller passes to `predict` and `update` as `side=`.

    With a state out of range, `predict` gives the starting point and `update` skips the round
    and counts it.
    """
    return Given(_checks.whole_number("num_states", num_states, 1))


def context_tree(depth: int, quantizer: QuantizerLike | None) -> ContextTree:
    """The context of the learners that keep a whole tree."""
    return ContextTree(_checks.whole_number("depth", depth), as_quantizer(quantizer))


def as_context(context: Context | None) -> Context:
    """Checks a `context` argument."""
    if context is not None and not isinstance(context, Context):
        raise TypeError(f"context must come from markov, suffix_tree or given, got {context!r}")
    return Context() if context is None else context


def _one_value(side: PyTree, need: str) -> Array:
    if side is None:
        raise ValueError(f"side is missing: {need}")
    if (value := jnp.asarray(side)).shape != ():
        raise ValueError(f"side must be one value a round, got shape {value.shape}: {need}")
    return value
