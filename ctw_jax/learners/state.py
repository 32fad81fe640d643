"""The state that passes from each round of a learner to the next."""

from typing import Any, ClassVar, Self

import jax
from jax import Array

from ctw_jax._numerics.printing import brief, tree_type
from ctw_jax._numerics.pytrees import Frozen, PyTree, static
from ctw_jax.contexts.table import without_copies

Memory = Any  # This is the pytree in which one kind of learner keeps its statistics.


class WrappedMemory(Frozen):
    """The memory of a learner that wraps another, whose own memory is `inner`."""

    inner: Memory

    def outward(self, offsets: Any) -> Any:
        """Turns moves `[..., dim]` of the inner learner into those that the wrapper plays."""
        raise NotImplementedError


def innermost(memory: Memory) -> Memory:
    """Returns the memory of the learner inside all wrappers."""
    return innermost(memory.inner) if isinstance(memory, WrappedMemory) else memory


class State(Frozen):
    """All that a learner has learned, as an immutable pytree of arrays.

    Attributes:
      origin: the starting point. With a `memory`, it follows the actions.
      memory: the statistics. Their layout is private, so read `sums`, `counts` and `log_betas`.
      skipped: how many rounds were skipped because the gradient held NaN or inf.
      clipped: how many gradients were scaled back to the learner's limit.
      bad_sides: how many rounds were skipped because `side` was out of range.
      kind: the name of the learner that made this state, such as "ctw(depth=5)".
    """

    origin: PyTree
    memory: Memory
    skipped: Array
    clipped: Array
    bad_sides: Array
    kind: str = static()

    # `save` and `load` compare these descriptions of the learner's quantizers. They are no part of
    # the pytree, or states with different quantizers could not be stacked. So a state that has been
    # through a user's own transformation has none, and is not checked.
    quantizers: ClassVar[tuple[str | None, ...]] = ()

    def noting(self, quantizers: tuple[str | None, ...]) -> Self:
        """Notes the quantizers on a state that has just been made, and returns it."""
        object.__setattr__(self, "quantizers", quantizers)
        return self

    def restored(self, arrays: PyTree) -> Self:
        """Opens a stored state of the same learner, in whichever form a release stored it.

        `load` does this by itself. With Orbax, restore the arrays with no target, and pass them to
        this method of a fresh state.

        Args:
          arrays: the stored arrays of this state, nested as Orbax gives them.

        Returns:
          The state that they hold.

        Raises:
          ValueError: if they are not those of a state like this one.
        """
        from ctw_jax import upgrades

        return upgrades.opened(self, arrays).noting(self.quantizers)

    @property
    def sums(self) -> Array:
        """Each node's sum of coins, `[nodes, dim]`. A forest's has a leading axis of trees."""
        return self._statistic("sums").value

    @property
    def counts(self) -> Array:
        """How many rounds each node has seen, as integers `[nodes]`."""
        return self._statistic("counts").as_count()

    @property
    def log_betas(self) -> Array:
        """Each node's log odds `[nodes]` of being a leaf, given that it is in the true tree."""
        return self._statistic("log_betas").value

    def __repr__(self) -> str:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self.memory))
        counters = ("skipped", "clipped", "bad_sides")
        counts = ", ".join(f"{name}={brief(getattr(self, name))}" for name in counters)
        arrays = f"origin={tree_type(self.origin)}, memory=<{size:,} bytes>"
        return f"State({self.kind}, {arrays}, {counts})"

    def _statistic(self, name: str) -> Any:
        found = jax.tree.leaves(
            without_copies(innermost(self.memory)), is_leaf=lambda node: hasattr(node, name)
        )
        holders = [node for node in found if hasattr(node, name)]
        if len(holders) != 1:
            raise AttributeError(f"a state of {self.kind} has no single table of {name}")
        return getattr(holders[0], name)
