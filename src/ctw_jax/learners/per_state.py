"""An independent copy of a learner in every state of a context."""

import jax
import numpy as np
from jax import Array

from ctw_jax._round import Cue, Outcome
from ctw_jax._table import Table
from ctw_jax.contexts import Context, context_tree
from ctw_jax.learners.base import Learner, as_learner
from ctw_jax.quantizers import QuantizerLike


class PerState(Learner):
    """The active copies play the sum of their moves, and each of them learns."""

    base: Learner
    context: Context

    @property
    def name(self) -> str:
        return f"{self.base.name}({self.context.name})"

    @property
    def takes_side(self) -> bool:
        return self.base.takes_side or self.context.takes_side

    def start(self, dim: int, dtype: np.dtype) -> Table:
        return self.context.start(self.base.start(dim, dtype))

    def accepts(self, outcome: Outcome) -> Array:
        return self.base.accepts(outcome) & self.context.accepts(outcome)

    def offset(self, memory: Table, cue: Cue) -> Array:
        active = self.context.read(memory, cue.side)
        return jax.vmap(self.base.offset, (0, None))(active, cue).sum(axis=0)

    def learn(self, memory: Table, outcome: Outcome) -> tuple[Table, Array]:
        active = self.context.read(memory, outcome.cue.side)
        active, clipped = jax.vmap(self.base.learn, (0, None))(active, outcome)
        return self.context.write(memory, active, outcome), clipped.any()


class TreeAddition(PerState):
    @property
    def name(self) -> str:
        return f"tree_addition({self.base.name}, {self.context.name})"


def tree_addition(base: Learner, depth: int, quantizer: QuantizerLike | None = None) -> Learner:
    """A copy of `base` at every node of a context tree; those on the active path add their moves.

    Like `ctw` it competes with every suffix tree in O(depth) a round, but `base` may be any
    learner.

    >>> from ctw_jax import axis_quantizer, ogd
    >>> tree_addition(ogd(0.1), 3, axis_quantizer(0)).name
    'tree_addition(ogd(), depth=3)'

    Reference: Ryu, Bhatt and Kim (2022), concluding remarks.
    """
    return TreeAddition(as_learner("base", base), context_tree(depth, quantizer))
