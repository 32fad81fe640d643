"""What all learners share: `init`, `predict` and `update`, and the checks that they make."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import LARGEST_POWER, flat_size, flatten, unflatten, working_dtype
from ctw_jax._numerics.pytrees import Frozen, PyTree, select
from ctw_jax._numerics.sums import counted
from ctw_jax._support import checks
from ctw_jax._xla.kernel_hint import as_one_kernel
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax.contexts.feedback import Feedback, SideInfo, as_side
from ctw_jax.contexts.quantizers import Quantizer
from ctw_jax.learners.state import Memory, State

MAX_BYTES = 2**31  # By default a state may take 2 GiB, as each level of a tree doubles it.


class Algorithm(Frozen):
    """What learners and betting strategies share, so that either can be part of a combination."""

    @property
    def name(self) -> str:
        """Names the structure without the numbers. Checkpoints record it, so it must not change."""
        return type(self).__name__

    @property
    def takes_side(self) -> bool:
        """Whether it reads the `side` argument."""
        return False

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        """Returns the memory before the first round.

        Args:
          dim: the number of parameters.
          dtype: the type of float to work in.

        Returns:
          Any pytree of arrays. By default it is a vector of zeros.
        """
        return jnp.zeros(dim, dtype)

    def accepts(self, feedback: Feedback) -> Array:
        """Whether the round's side information is in range. If not, the round is skipped.

        Args:
          feedback: the round's `Feedback`, whose `cue.side` is the side information.

        Returns:
          A boolean scalar. By default it is true.
        """
        return jnp.array(True)


class Learner(Algorithm):
    """An online learner. Each round, it plays an action and then learns from a gradient.

    Users call `init`, `predict` and `update`. To write a learner of your own, declare its numbers
    as fields and supply `offset` and `learn`. They see the parameters as one flat vector.

    >>> class SignDescent(Learner):
    ...     rate: float
    ...
    ...     def offset(self, memory, cue):
    ...         return memory
    ...
    ...     def learn(self, memory, feedback):
    ...         return memory - self.rate * jnp.sign(feedback.flat_grad), False
    >>> learner = SignDescent(rate=0.5)
    >>> learner.predict(learner.update(learner.init(jnp.ones(2)), jnp.array([3.0, -2.0]))).tolist()
    [0.5, 1.5]

    The memory starts as a vector of zeros, unless you supply `start`. What `learn` returns is
    dropped in a round that is skipped, such as one with a NaN gradient or one that is padding.
    """

    # A learner with a large table sets this, and leaves its rows alone when `feedback.usable` is
    # false. Otherwise a skipped round is undone by choosing between two whole memories.
    skips_rounds_itself: ClassVar[bool] = False

    def offset(self, memory: Memory, cue: SideInfo) -> Array:
        """Returns the action less the starting point. A learner of your own supplies it.

        Args:
          memory: the memory, as `start` or the last `learn` gave it.
          cue: what is known before the action. Its `side` is the round's side information, and its
            `instance_norm` is the norm of the features.

        Returns:
          A vector `[dim]`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define offset(self, memory, cue), which returns the "
            "action less the starting point; see help(ctw_jax.Learner)"
        )

    def learn(self, memory: Memory, feedback: Feedback) -> tuple[Memory, ArrayLike]:
        """Learns from one round. A learner of your own supplies it.

        Args:
          memory: the memory, as `start` or the last `learn` gave it.
          feedback: the round's `Feedback`.

        Returns:
          The next memory, with the same structure, and whether the gradient had to be clipped.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define learn(self, memory, feedback), which returns the "
            "next memory and whether it clipped the gradient; see help(ctw_jax.Learner)"
        )

    def drift(self, memory: Memory, cue: SideInfo) -> Array | None:
        """Returns how far the starting point moves in this round, or None if it never does.

        A learner that forgets hands what it forgets of its move over to the starting point. Else it
        would be pulled back to where it began, and would have to bet hard only to stay in place.
        """
        return None

    def learn_or_skip(self, memory: Memory, feedback: Feedback) -> tuple[Memory, Array]:
        """Calls `learn`, but keeps the old memory if the round is not usable."""
        new, clipped = self.checked_learn(memory, feedback)
        return new if self.skips_rounds_itself else select(feedback.usable, new, memory), clipped

    def checked_learn(self, memory: Memory, feedback: Feedback) -> tuple[Memory, Array]:
        """Calls `learn`, and raises if its result does not have the form that is promised."""
        result: Any = self.learn(memory, feedback)
        pair = isinstance(result, tuple | list) and len(result) == 2
        if not pair or _structure(result[0]) != _structure(memory):
            raise TypeError(
                f"learn of {self.name} must return (memory, clipped), where the memory is still a "
                f"{_structure(memory)}, but it returned a {_structure(result)}"
            )
        return result[0], jnp.asarray(result[1], bool)

    def init(self, params: PyTree, *, max_bytes: float = MAX_BYTES) -> State:
        """Returns the state before the first round.

        Args:
          params: the starting point, which is a scalar, an array or any pytree of them.
          max_bytes: a larger state is refused before anything is allocated.

        Returns:
          A `State`, to give to `predict` and `update`.
        """
        checks.floating("params", params)
        if (dim := flat_size(params)) == 0:
            raise ValueError("params is empty: there is nothing to learn")
        max_bytes = checks.positive("max_bytes", max_bytes, infinite=True)
        for part in jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Quantizer)):
            if isinstance(part, Quantizer):
                part.check(params)
        self._check_size(_init.eval_shape(self, params).memory, dim, max_bytes)
        parts = jax.tree.leaves(self, is_leaf=lambda node: hasattr(node, "quantizer_record"))
        records = tuple(
            part.quantizer_record(dim) for part in parts if hasattr(part, "quantizer_record")
        )
        return _init(self, params).noting(records)

    def predict(
        self, state: State, side: PyTree = None, *, instance_norm: ArrayLike = 1.0
    ) -> PyTree:
        """Returns this round's action, shaped like the parameters.

        Args:
          state: a state from `init` or `update`.
          side: this round's state, for a `given` context.
          instance_norm: the norm of this round's features. Only `dfeg` reads it.

        Returns:
          The action, a pytree like the `params` that `init` was given.
        """
        _check_type(state)
        self._warn_if_ignored(side)
        return _predict(self, state, as_side(side), _unless(1.0, instance_norm))

    def update(
        self,
        state: State,
        grad: PyTree,
        side: PyTree = None,
        *,
        instance_norm: ArrayLike = 1.0,
        where: ArrayLike = True,
    ) -> State:
        """Returns the state after this round. Bad input is skipped or clipped, and counted in it.

        Args:
          state: the state that gave the action.
          grad: the gradient of the loss at the action.
          side: this round's state, for a `given` context. For a learner with no quantizer, it is
            the round's symbol.
          instance_norm: the norm of this round's features. Only `dfeg` reads it.
          where: if this is false, the round does not count at all. Use it for padding.

        Returns:
          The next `State`. The one that was given is not changed.
        """
        _check_type(state)
        self._warn_if_ignored(side)
        instance_norm, where = _unless(1.0, instance_norm), _unless(True, where)
        if isinstance(state.skipped, jax.core.Tracer):
            return _update(self, state, grad, as_side(side), instance_norm, where)
        new = _update_alone(self, state, grad, as_side(side), instance_norm, where)
        return new.noting(state.quantizers)

    def check(self, state: State) -> None:
        """Raises unless `state` was made by a learner of this structure."""
        _check_type(state)
        if state.kind != self.name:
            raise ValueError(f"state is of {state.kind}, but the learner is {self.name}")

    def _warn_if_ignored(self, side: PyTree) -> None:
        # A user's own learner may read its side without saying so.
        has_said = type(self).takes_side is not Algorithm.takes_side
        if side is not None and has_said and not self.takes_side:
            checks.warn_of_ignored_side(self.name)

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


def largest_log(dtype: np.dtype) -> float:
    """The log of the size at which an action stops growing."""
    return LARGEST_POWER[dtype.name] * math.log(2)


def saturated_exp(log_size: Array) -> Array:
    """The exponential, stopped at a size whose square does not overflow."""
    return jnp.exp(jnp.minimum(log_size, largest_log(log_size.dtype)))


def as_learner(name: str, learner: Learner) -> Learner:
    """Checks an argument that must be a learner."""
    if not isinstance(learner, Learner):
        raise TypeError(f"{name} must be a learner such as kt() or ctw(...), got {learner!r}")
    return learner


@jax.jit
def _init(learner: Learner, params: PyTree) -> State:
    # The origin is a copy, so that the state can be donated beside `params`. Nothing in the state
    # is weakly typed, so that its types do not change after the first round.
    memory, zero = learner.start(flat_size(params), working_dtype(params)), jnp.zeros((), jnp.int32)
    origin, memory = jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), (params, memory))
    return on_current_mesh(State(origin, memory, zero, zero, zero, learner.name))


# These two check their arguments while they are traced. The checks depend only on structures and
# shapes, so a Python loop pays for them once and not in every round.
@jax.jit
def _predict(learner: Learner, state: State, side: PyTree, instance_norm: Array | None) -> PyTree:
    learner.check(state)
    offset = learner.offset(state.memory, _side_info(state, side, instance_norm))
    return unflatten(flatten(state.origin) + offset, state.origin)


@jax.jit
def _update(
    learner: Learner,
    state: State,
    grad: PyTree,
    side: PyTree,
    instance_norm: Array | None,
    where: Array | None,
) -> State:
    learner.check(state)
    checks.shaped_like_params("grad", grad, state.origin)
    cue = _side_info(state, side, instance_norm)
    feedback = Feedback.of(grad, cue, working_dtype(state.origin))
    finite, in_range = feedback.usable, jnp.asarray(learner.accepts(feedback), bool)
    live = jnp.asarray(True if where is None else where, bool)
    usable = live & finite & in_range
    memory, clipped = learner.learn_or_skip(state.memory, feedback.replace(usable=usable))
    if (drift := learner.drift(state.memory, cue)) is not None:
        origin = flatten(state.origin) + jnp.where(usable, drift, 0)
        state = state.replace(origin=unflatten(origin, state.origin))
    return state.replace(
        memory=memory,
        skipped=counted(state.skipped, live & ~finite),
        clipped=counted(state.clipped, usable & clipped),
        bad_sides=counted(state.bad_sides, live & ~in_range),
    )


@jax.jit
def _update_alone(*arguments: Any) -> State:
    """`_update` as a program of its own, for a Python loop."""
    return as_one_kernel(_update, *arguments)


def _side_info(state: State, side: PyTree, instance_norm: Array | None) -> SideInfo:
    size = 1.0 if instance_norm is None else instance_norm
    return SideInfo(side, jnp.asarray(size, working_dtype(state.origin)))


def _unless(default: float, value: Any) -> Any:
    """None in place of a default value, which then need not be sent to the device at each call."""
    return None if type(value) is type(default) and value == default else value


def _check_type(state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or update, got {type(state).__name__}")


def _structure(tree: PyTree) -> object:
    return jax.tree.structure(tree)
