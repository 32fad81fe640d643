"""The table in which a learner keeps its statistics."""

import jax
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, PyTree
from ctw_jax._xla.rows import read_rows, read_rows_now, write_rows


class Table(Frozen):
    """A learner's statistics, with one row for each state of a context.

    A context of past symbols knows the next round's rows in advance, and keeps a copy of them. A
    loop that read them from `rows` and then wrote to `rows` would copy the whole table each round.

    Attributes:
      rows: a pytree of statistics, whose leaves have the states along their first axis.
      history: the past symbols, if the context follows them.
      index: the places `[k]` of the rows that the next round needs.
      active: the copy of those rows, with leaves `[k, ...]`.
    """

    rows: PyTree
    history: Array | None = None
    index: Array | None = None
    active: PyTree = None

    @classmethod
    def at(cls, rows: PyTree, history: Array, index: Array) -> "Table":
        """Makes a table whose active rows are those at `index`."""
        return cls(rows, history, index, read_rows(rows, index))

    def peek(self, index: Array) -> PyTree:
        """Reads the rows at `index`, in a round that will then write them."""
        return read_rows_now(self.rows, index)

    def rows_with(self, index: Array, new: PyTree) -> PyTree:
        """Returns all the rows, with `new` in place of those at `index`."""
        return write_rows(self.rows, index, new)


def without_copies(tree: PyTree) -> PyTree:
    """Takes the copies of the active rows out of every table in `tree`, as for a checkpoint."""

    def stripped(node: PyTree) -> PyTree:
        if not isinstance(node, Table):
            return node
        return node.replace(rows=without_copies(node.rows), active=None)

    return jax.tree.map(stripped, tree, is_leaf=lambda node: isinstance(node, Table))


def with_copies(tree: PyTree) -> PyTree:
    """Undoes `without_copies`. Tables may have leading axes, as they do in a forest."""

    def restored(node: PyTree) -> PyTree:
        if not isinstance(node, Table):
            return node
        rows = with_copies(node.rows)
        if node.index is None:
            return node.replace(rows=rows)
        read = read_rows
        for _ in node.index.shape[:-1]:
            read = jax.vmap(read)
        return node.replace(rows=rows, active=read(rows, node.index))

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, Table))
