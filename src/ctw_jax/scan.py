"""The compiled loop: a learner against a loss, over rounds that are all in memory."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax import _xla
from ctw_jax._pytree import Frozen, PyTree, flatten, working_dtype
from ctw_jax.learners.base import Learner, State
from ctw_jax.losses import Loss
from ctw_jax.potential import norm


class Result(Frozen):
    """What `run` returns. The arrays have one entry a round, taken before that round's update.

    Attributes:
      losses: each round's loss.
      state: the state after the last round.
      actions: each round's action, if asked for.
      predictions: each round's prediction, if asked for.
    """

    losses: Array
    state: State
    actions: PyTree = None
    predictions: PyTree = None


class Rounds(Frozen):
    """The input of a scan. Every leaf has one entry a round."""

    data: PyTree
    side: PyTree
    live: Array | None = None  # false on padding


@functools.partial(jax.jit, static_argnames=["actions", "has_features"])
def scan(
    learner: Learner,
    loss: Loss,
    state: State,
    rounds: Rounds,
    predictor: Callable[[PyTree, PyTree], PyTree] | None,
    *,
    actions: bool,
    has_features: bool,
) -> Result:
    """Plays `rounds`. If `has_features`, an example is a pair that starts with the instance."""

    def play(state: State, now: Rounds) -> tuple[State, tuple[Array, PyTree, PyTree]]:
        size = _norm(now.data[0], working_dtype(state.origin)) if has_features else 1.0
        action = learner.predict(state, now.side, instance_norm=size)
        value, grad = jax.value_and_grad(loss)(action, now.data)
        # A loss such as jnp.abs has a finite gradient even where its value is NaN.
        grad = jax.tree.map(lambda g: jnp.where(jnp.isnan(value), jnp.nan, jnp.conj(g)), grad)
        live = True if now.live is None else now.live
        state = learner.update(state, grad, now.side, instance_norm=size, where=live)
        forecast = None if predictor is None else predictor(action, now.data)
        return state, (value, action if actions else None, forecast)

    state = _xla.on_current_mesh(state)
    state, (losses, *records) = _xla.as_one_kernel(functools.partial(lax.scan, play), state, rounds)
    return Result(losses, state, *records)


def _norm(features: PyTree, dtype: np.dtype) -> Array:
    # A custom loss may put anything first, such as a random key.
    numbers = [x for x in jax.tree.leaves(features) if jnp.issubdtype(x.dtype, jnp.number)]
    return norm(flatten(numbers, dtype)) if numbers else jnp.ones((), dtype)
