"""What all learners share: `init`, `predict`, `update`, and the state that passes between them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax import _checks, _xla
from ctw_jax._pytree import Frozen, PyTree, flat_size, flatten, static, unflatten, working_dtype
from ctw_jax._round import Cue, Outcome, as_side
from ctw_jax._table import without_copies
from ctw_jax._tally import counted
from ctw_jax.quantizers import Quantizer

MAX_BYTES = 2**31
Memory = Any  # the pytree in which one kind of learner keeps its statistics


class State(Frozen):
    """All that a learner knows: an immutable pytree of arrays.

    Attributes:
      origin: the starting point.
      memory: the statistics. Their layout is private; read `sums`, `counts` and `log_betas`.
      skipped: how many rounds were skipped because the gradient held NaN or inf.
      clipped: how many gradients were scaled back to the learner's limit.
      bad_sides: how many rounds were skipped because `side` was out of range.
      kind: the learner that made this state, such as "ctw(depth=5)".
    """

    origin: PyTree
    memory: Memory
    skipped: Array
    clipped: Array
    bad_sides: Array
    kind: str = static()

    @property
    def sums(self) -> Array:
        """Each node's sum of coins, `[nodes, dim]`. A forest's has a leading axis of trees."""
        return self._statistic("sums").value

    @property
    def counts(self) -> Array:
        """Each node's visits, as integers `[nodes]`."""
        return self._statistic("counts").as_count()

    @property
    def log_betas(self) -> Array:
        """Each node's log odds `[nodes]` of being a leaf of the true tree, given it is in it."""
        return self._statistic("log_betas").value

    def _statistic(self, name: str) -> Any:
        found = jax.tree.leaves(
            without_copies(self.memory), is_leaf=lambda node: hasattr(node, name)
        )
        holders = [node for node in found if hasattr(node, name)]
        if len(holders) != 1:
            raise AttributeError(f"a state of {self.kind} has no single table of {name}")
        return getattr(holders[0], name)


class Rule(Frozen):
    """A recursion over flat vectors, which can be a member of a larger one."""

    @property
    def name(self) -> str:
        """The structure, without the numbers. Checkpoints record it, so it must not change."""
        raise NotImplementedError

    @property
    def takes_side(self) -> bool:
        """Whether it reads `side`."""
        raise NotImplementedError

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        """The memory before the first round."""
        raise NotImplementedError

    def accepts(self, outcome: Outcome) -> Array:
        """Whether the round's side information is in range."""
        raise NotImplementedError


class Learner(Rule):
    """An online learner: a frozen pytree whose structure is static and whose numbers are leaves.

    Users call `init`, `predict` and `update`. Subclasses supply `offset` and `learn`.
    """

    def offset(self, memory: Memory, cue: Cue) -> Array:
        """The action less the starting point, `[dim]`."""
        raise NotImplementedError

    def learn(self, memory: Memory, outcome: Outcome) -> tuple[Memory, Array]:
        """The next memory, and whether the gradient was clipped."""
        raise NotImplementedError

    def init(self, params: PyTree, *, max_bytes: float = MAX_BYTES) -> State:
        """The state before the first round.

        Args:
          params: the starting point: a scalar, an array or any pytree of them.
          max_bytes: a larger state is refused before anything is allocated.
        """
        _checks.floating("params", params)
        if (dim := flat_size(params)) == 0:
            raise ValueError("params is empty: there is nothing to learn")
        max_bytes = _checks.positive("max_bytes", max_bytes, infinite=True)
        for part in jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Quantizer)):
            if isinstance(part, Quantizer):
                part.check(dim)
        self._check_size(_init.eval_shape(self, params).memory, dim, max_bytes)
        return _init(self, params)

    def predict(
        self, state: State, side: PyTree = None, *, instance_norm: ArrayLike = 1.0
    ) -> PyTree:
        """This round's action, shaped like the parameters.

        Args:
          state: from `init` or `update`.
          side: this round's state, for a `given` context.
          instance_norm: the norm of this round's features. Only `dfeg` reads it.
        """
        return _predict(self, state, self._cue(state, side, instance_norm))

    def update(
        self,
        state: State,
        grad: PyTree,
        side: PyTree = None,
        *,
        instance_norm: ArrayLike = 1.0,
        where: ArrayLike = True,
    ) -> State:
        """The state after this round. Bad input is skipped or clipped, and counted in the state.

        Args:
          state: the state that gave the action.
          grad: the gradient of the loss at the action.
          side: as in `predict`; or the round's symbol, for a learner with no quantizer.
          instance_norm: as in `predict`.
          where: if false, the round does not count at all. Use it for padding.
        """
        cue = self._cue(state, side, instance_norm)
        _checks.shaped_like_params("grad", grad, state.origin)
        return _update(self, state, grad, cue, where)

    def check(self, state: State) -> None:
        """Raises unless `state` was made by a learner of this structure."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or update, got {type(state).__name__}")
        if state.kind != self.name:
            raise ValueError(f"state is of {state.kind}, but the learner is {self.name}")

    def _cue(self, state: State, side: PyTree, instance_norm: ArrayLike) -> Cue:
        self.check(state)
        return Cue(as_side(side), jnp.asarray(instance_norm, working_dtype(state.origin)))

    def _check_size(self, memory: Memory, dim: int, max_bytes: float) -> None:
        leaves = jax.tree.leaves(memory)
        needed = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
        if needed > max_bytes:
            raise ValueError(
                f"{self.name} on {dim:,} parameters needs {needed:,} bytes "
                f"({needed / 2**30:,.1f} GiB), over the limit of {max_bytes:,.0f}. Lower the depth "
                "(each level doubles it), the dimension or the number of trees (see "
                "random_quantizers), or raise the limit with init(params, max_bytes=...)"
            )
        if any(length >= 2**31 for leaf in leaves for length in leaf.shape):
            raise ValueError(f"{self.name} has more rows than int32 can number; lower the depth")


@jax.jit
def _init(learner: Learner, params: PyTree) -> State:
    # A copy, strongly typed: the state can be donated beside `params`, and keeps its types.
    origin = jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), params)
    memory, zero = learner.start(flat_size(params), working_dtype(params)), jnp.zeros((), jnp.int32)
    return _xla.on_current_mesh(State(origin, memory, zero, zero, zero, learner.name))


@jax.jit
def _predict(learner: Learner, state: State, cue: Cue) -> PyTree:
    return unflatten(flatten(state.origin) + learner.offset(state.memory, cue), state.origin)


@jax.jit
def _update(learner: Learner, state: State, grad: PyTree, cue: Cue, where: ArrayLike) -> State:
    outcome = Outcome.of(grad, cue, working_dtype(state.origin))
    finite = outcome.usable
    in_range, live = learner.accepts(outcome), jnp.asarray(where, bool)
    usable = live & finite & in_range
    memory, clipped = learner.learn(state.memory, outcome.replace(usable=usable))
    return state.replace(
        memory=memory,
        skipped=counted(state.skipped, live & ~finite),
        clipped=counted(state.clipped, usable & clipped),
        bad_sides=counted(state.bad_sides, live & ~in_range),
    )


def saturated_exp(log_size: Array) -> Array:
    """exp, held to 2**60 in float32 and 2**500 in float64, so that its square is still finite."""
    bits = 500 if log_size.dtype == jnp.float64 else 60
    return jnp.exp(jnp.minimum(log_size, bits * math.log(2)))


def as_learner(name: str, learner: Learner) -> Learner:
    """Checks an argument that must be a learner."""
    if not isinstance(learner, Learner):
        raise TypeError(f"{name} must be a learner such as kt() or ctw(...), got {learner!r}")
    return learner
