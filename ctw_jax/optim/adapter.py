"""Turns any learner into an optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.learners.base import MAX_BYTES, Learner, as_learner
from ctw_jax.learners.state import State
from ctw_jax.optim import arguments, flax_support


def as_optax(
    learner: Learner, *, max_bytes: float = MAX_BYTES
) -> optax.GradientTransformationExtraArgs:
    """Wraps a learner so that, after `optax.apply_updates`, the parameters are its next action.

    An update sets a position, where Adam takes a step. So weights that are loaded after `init` are
    erased, and transformations that are chained after it are undone in the next step.

    `update` passes `side=` and `instance_norm=` on, and ignores other keywords. An action in a
    `given` context depends on the state of the round to come, so pass that as `next_side=` (and for
    `dfeg`, `next_instance_norm=`). By default they are this round's.

    >>> from ctw_jax import kt
    >>> tx = as_optax(kt())
    >>> updates, state = tx.update(-1.0, tx.init(0.0), 0.0)
    >>> float(updates)
    0.5

    Args:
      learner: any learner. It takes the parameters as one vector; for networks see `ctw_adam`.
      max_bytes: `init` refuses a larger state, before anything is allocated.

    Returns:
      An optax `GradientTransformationExtraArgs`. Its `update` needs `params`.
    """
    as_learner("learner", learner)
    flax_support.register(State)

    def init(params: PyTree) -> State:
        if jax.tree.leaves(params):
            return learner.init(jax.tree.map(arguments.concrete, params), max_bytes=max_bytes)
        # `optax.tree.map_params` passes a placeholder with no leaves, to see where it ends up.
        memory = jax.eval_shape(lambda: learner.start(1, np.dtype(np.float32)))
        zero = jnp.zeros((), jnp.int32)
        return State(params, jax.tree.map(lambda _: zero, memory), zero, zero, zero, learner.name)

    def update(
        updates: PyTree,
        state: State,
        params: PyTree = None,
        *,
        side: PyTree = None,
        next_side: PyTree = None,
        instance_norm: Any = 1.0,
        next_instance_norm: Any = None,
        **_: Any,
    ) -> tuple[PyTree, State]:
        params = arguments.trained(params, updates)
        if not jax.tree.leaves(params):
            return updates, state
        state = learner.update(state, updates, side, instance_norm=instance_norm)
        action = learner.predict(
            state,
            side if next_side is None else next_side,
            instance_norm=instance_norm if next_instance_norm is None else next_instance_norm,
        )
        return jax.tree.map(lambda new, old: new - old, action, params), state

    return optax.GradientTransformationExtraArgs(init, update)
