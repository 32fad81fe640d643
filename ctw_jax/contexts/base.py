"""Contexts, which say what rows of a learner's table a round reads and writes.

This file has the interface. The contexts that the caller names are in `given`, and those that
follow from past gradients are in `history` and `suffixes`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._numerics.pytrees import Frozen, PyTree, select
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.table import Table


class Context(Frozen):
    """Divides the rounds into states, so that a learner can keep statistics for each state.

    Make one with `markov`, `suffix_tree` or `given`. This base class is the trivial context, in
    which every round is in the same state.
    """

    @property
    def name(self) -> str:
        """The context's part of a learner's name. Checkpoints record it, so it must not change."""
        return ""

    @property
    def size(self) -> int:
        """The number of rows in the table."""
        return 1

    @property
    def takes_side(self) -> bool:
        """Whether it reads the `side` argument."""
        return False

    def as_argument(self) -> "Context | None":
        """This context as a user passes it to a learner, where None means no context."""
        return None if type(self) is Context else self

    def start(self, row: PyTree) -> Table:
        """Makes a table in which every row is `row`."""
        return Table(jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.size,)), row))

    def accepts(self, feedback: Feedback) -> Array:
        """Whether the round's side information is in range."""
        return jnp.array(True)

    def read(self, table: Table, side: PyTree) -> PyTree:
        """Returns the k rows that are active in this round, with leaves `[k, ...]`."""
        return table.rows

    def write(self, table: Table, rows: PyTree, feedback: Feedback) -> Table:
        """Returns the table for the next round, with `rows` in place of the active ones.

        If the round is not usable, the table must stay as it is.
        """
        return Table(select(feedback.usable, rows, table.rows))


def as_context(context: Context | None) -> Context:
    """Checks a `context` argument."""
    if context is not None and not isinstance(context, Context):
        raise TypeError(f"context must come from markov, suffix_tree or given, got {context!r}")
    return Context() if context is None else context


def one_value(side: PyTree, need: str) -> Array:
    """Returns `side` as a scalar, or raises an error that ends with the advice `need`."""
    if side is None:
        raise ValueError(f"side is missing: {need}")
    if (value := jnp.asarray(side)).shape != ():
        raise ValueError(f"side must be one value a round, got shape {value.shape}: {need}")
    return value
