"""Runs an independent copy of a learner in every state of a context."""

import jax
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import call
from ctw_jax.contexts.base import Context
from ctw_jax.contexts.feedback import Feedback, SideInfo
from ctw_jax.contexts.history import History, context_tree
from ctw_jax.contexts.quantizers import QuantizerLike
from ctw_jax.contexts.table import Table
from ctw_jax.learners.base import Learner, as_learner


class PerState(Learner):
    """Keeps a copy of `base` for each state. The active copies add their moves, and all learn."""

    base: Learner
    context: Context

    skips_rounds_itself = True  # The context writes nothing in a round that is not usable.

    @property
    def name(self) -> str:
        return f"{self.base.name}({self.context.name})"

    @property
    def takes_side(self) -> bool:
        return self.base.takes_side or self.context.takes_side

    def start(self, dim: int, dtype: np.dtype) -> Table:
        return self.context.start(self.base.start(dim, dtype))

    def accepts(self, feedback: Feedback) -> Array:
        return self.base.accepts(feedback) & self.context.accepts(feedback)

    def offset(self, memory: Table, cue: SideInfo) -> Array:
        active = self.context.read(memory, cue.side)
        return jax.vmap(self.base.offset, (0, None))(active, cue).sum(axis=0)

    def learn(self, memory: Table, feedback: Feedback) -> tuple[Table, Array]:
        active = self.context.read(memory, feedback.cue.side)
        active, clipped = jax.vmap(self.base.checked_learn, (0, None))(active, feedback)
        return self.context.write(memory, active, feedback), clipped.any()


class TreeAddition(PerState):
    """A `PerState` whose states are the nodes of a context tree."""

    @property
    def name(self) -> str:
        return f"tree_addition({self.base.name}, {self.context.name})"

    def __repr__(self) -> str:
        assert isinstance(self.context, History)
        return call(
            "tree_addition",
            self.base,
            self.context.depth,
            self.context.quantizer,
            symbols=(self.context.symbols, 2),
        )


def tree_addition(
    base: Learner, depth: int, quantizer: QuantizerLike | None = None, *, symbols: int = 2
) -> Learner:
    """Puts a copy of `base` at every node of a context tree, and adds up the active ones.

    Like `ctw` it competes with every suffix tree in O(depth) a round, but `base` may be any
    learner.

    >>> from ctw_jax import axis_quantizer, ogd
    >>> tree_addition(ogd(0.1), 3, axis_quantizer(0)).name
    'tree_addition(ogd(), depth=3)'

    Args:
      base: the learner to copy.
      depth: the longest context.
      quantizer: makes a symbol of each gradient. With none, `update` takes the round's symbol as
        `side=`.
      symbols: how many symbols there are. Two are +1 and -1, True and False, or 1 and 0. More are
        whole numbers from 0, as `bin_quantizer` gives them.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.

    Reference: the concluding remarks of Ryu, Bhatt and Kim (2022),
    https://arxiv.org/abs/2202.02406.
    """
    return TreeAddition(as_learner("base", base), context_tree(depth, quantizer, symbols))
