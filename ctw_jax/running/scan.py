"""The compiled loop, which plays a learner against a loss over rounds that are in memory."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import flatten, norm, working_dtype
from ctw_jax._numerics.printing import tree_type
from ctw_jax._numerics.pytrees import Frozen, PyTree
from ctw_jax._xla import loops
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax.learners.base import Learner
from ctw_jax.learners.state import State
from ctw_jax.losses import Loss


class Result(Frozen):
    """What `run` returns. The arrays have one entry a round, taken before that round's update.

    Attributes:
      losses: each round's loss.
      state: the state after the last round.
      actions: each round's action, if asked for.
      predictions: each round's prediction, if asked for.
      grads: each round's gradient, if asked for.
    """

    losses: Array
    state: State
    actions: PyTree = None
    predictions: PyTree = None
    grads: PyTree = None

    def __repr__(self) -> str:
        lines = [f"losses={tree_type(self.losses)}", f"state={self.state!r}"]
        for name in ("actions", "predictions", "grads"):
            if getattr(self, name) is not None:
                lines.append(f"{name}={tree_type(getattr(self, name))}")
        return "Result(\n" + "".join(f"    {line},\n" for line in lines) + ")"


class Rounds(Frozen):
    """The input of a scan. Every leaf has one entry for each round.

    Attributes:
      data: the examples.
      side: the side information, or None.
      where: false in rounds that do not count, or None if all do.
    """

    data: PyTree
    side: PyTree
    where: Array | None = None


@functools.partial(jax.jit, static_argnames=["actions", "grads", "has_features"])
def scan(
    learner: Learner,
    loss: Loss,
    state: State,
    rounds: Rounds,
    predictor: Callable[[PyTree, PyTree], PyTree] | None,
    *,
    actions: bool,
    grads: bool,
    has_features: bool,
) -> Result:
    """Plays `rounds`. If `has_features`, each example is a pair that starts with the features."""

    def play(state: State, now: Rounds) -> tuple[State, tuple[PyTree, ...]]:
        size = _norm(now.data[0], working_dtype(state.origin)) if has_features else 1.0
        action = learner.predict(state, now.side, instance_norm=size)
        value, grad = _measured(loss, action, now)
        live = True if now.where is None else now.where
        state = learner.update(state, grad, now.side, instance_norm=size, where=live)
        forecast = None if predictor is None else predictor(action, now.data)
        return state, (value, action if actions else None, forecast, grad if grads else None)

    state = on_current_mesh(state)
    state, (losses, *records) = loops.scan(play, state, rounds)
    return Result(losses, state, *records)


def _measured(loss: Loss, action: PyTree, now: Rounds) -> tuple[Array, PyTree]:
    """Returns the round's loss and gradient, which are 0 if the round does not count."""

    def zeroed(x: Array) -> Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(now.where, x, 0) if is_float and now.where is not None else x

    # Padding may be NaN. If the loss saw it, that would spread to derivatives of the whole run.
    value, grad = jax.value_and_grad(loss)(*jax.tree.map(zeroed, (action, now.data)))
    # A loss such as jnp.abs has a finite gradient even where its value is NaN.
    grad = jax.tree.map(lambda g: jnp.where(jnp.isnan(value), jnp.nan, jnp.conj(g)), grad)
    return jax.tree.map(zeroed, (value, grad))


def _norm(features: PyTree, dtype: np.dtype) -> Array:
    """The norm of the features. A custom loss may have other things there, such as a random key."""
    numbers = [x for x in jax.tree.leaves(features) if jnp.issubdtype(x.dtype, jnp.number)]
    return norm(flatten(numbers, dtype)) if numbers else jnp.ones((), dtype)
