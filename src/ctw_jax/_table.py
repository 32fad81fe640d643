"""The table in which a learner keeps its statistics."""

import jax
from jax import Array

from ctw_jax import _xla
from ctw_jax._pytree import Frozen, PyTree


class Table(Frozen):
    """One row of statistics per state of a context."""

    rows: PyTree  # leaves [size, ...]
    history: Array | None = None
    # The rows `[k, ...]` that the next round needs, and their places `[k]`. A loop that read them
    # from `rows` before writing would copy the whole table every round.
    index: Array | None = None
    active: PyTree = None


def without_copies(tree: PyTree) -> PyTree:
    """`tree` with the active rows, which only repeat others, taken out of every table."""

    def stripped(node: PyTree) -> PyTree:
        if not isinstance(node, Table):
            return node
        return node.replace(rows=without_copies(node.rows), active=None)

    return jax.tree.map(stripped, tree, is_leaf=lambda node: isinstance(node, Table))


def with_copies(tree: PyTree) -> PyTree:
    """Undoes `without_copies`. Tables may have leading axes, as in a forest."""

    def restored(node: PyTree) -> PyTree:
        if not isinstance(node, Table):
            return node
        rows = with_copies(node.rows)
        if node.index is None:
            return node.replace(rows=rows)
        read = _xla.read_rows
        for _ in node.index.shape[:-1]:
            read = jax.vmap(read)
        return node.replace(rows=rows, active=read(rows, node.index))

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, Table))
