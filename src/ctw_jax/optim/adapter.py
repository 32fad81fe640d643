"""Any learner as an optax transformation."""

from typing import Any

import jax
import optax

from ctw_jax._pytree import PyTree
from ctw_jax.learners.base import MAX_BYTES, Learner, State, as_learner


def as_optax(
    learner: Learner, *, max_bytes: float = MAX_BYTES
) -> optax.GradientTransformationExtraArgs:
    """The learner unchanged: after `optax.apply_updates`, the parameters are its next action.

    `update` passes `side=` and `instance_norm=` on, and ignores other keywords. An action in a
    `given` context depends on the state of the round to come, so pass that as `next_side=` (and
    for `dfeg`, `next_instance_norm=`). By default they are this round's.

    >>> from ctw_jax import kt
    >>> tx = as_optax(kt())
    >>> updates, state = tx.update(-1.0, tx.init(0.0), 0.0)
    >>> float(updates)
    0.5

    Args:
      learner: any learner. It takes the parameters as one vector; for networks see `optimizer`.
      max_bytes: as in `Learner.init`.
    """
    as_learner("learner", learner)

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
        require_params(params)
        state = learner.update(state, updates, side, instance_norm=instance_norm)
        action = learner.predict(
            state,
            side if next_side is None else next_side,
            instance_norm=instance_norm if next_instance_norm is None else next_instance_norm,
        )
        return jax.tree.map(lambda new, old: new - old, action, params), state

    return optax.GradientTransformationExtraArgs(
        lambda params: learner.init(params, max_bytes=max_bytes), update
    )


def require_params(params: PyTree) -> None:
    """Raises if an `update` was called without the parameters."""
    if params is None:
        raise ValueError("pass the current parameters as params: tx.update(grads, state, params)")
