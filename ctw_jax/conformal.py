"""Prediction intervals around any model's forecasts, learned online from its errors.

The radius of an interval is a quantile of the error's size, and a coin bettor learns it under the
pinball loss. That is conformal inference by betting, after Podkopaev, Xu and Lee. Here the bettor
is a context tree over the latest hits and misses, and it learns the radius on a log scale:

    log radius = log(first guess) + sqrt(rounds) <bettor's action, features> + feedback

The first guess is a multiple of the mean error, so no scale has to be set. The features compare the
recent errors with that mean. Misses are rare, so the coins are small and the bettor's wealth would
grow slowly; the square root makes up for that. The feedback grows with the misses beyond the share
that is due, which holds the coverage close to the level at all times.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import working_dtype
from ctw_jax._numerics.pytrees import Frozen, is_traced, select
from ctw_jax._numerics.sums import counted
from ctw_jax._support import checks
from ctw_jax._support.arrays import as_numbers
from ctw_jax._xla import loops
from ctw_jax._xla.logarithm import log
from ctw_jax._xla.meshes import on_current_mesh
from ctw_jax.learners.base import Learner
from ctw_jax.learners.ctw import ctw
from ctw_jax.learners.state import State

_SPANS = (256, 16, 2)  # The mean errors cover about this many rounds. The first is the usual one.
_OUTLIER = 10  # In those means, an error counts as at most this many times the largest of them.
_STALE = 1000  # No mean stays this many times above the short one, as after a huge first error.
_FLOOR = 0.2  # This share of the usual error is added to a recent one, so that its log is finite.
_FEATURE_SIZE, _FEATURE_LIMIT = 0.35, 1.5  # A feature is a log ratio, clipped and then scaled.
_LONGEST = math.hypot(1, *[_FEATURE_SIZE * _FEATURE_LIMIT] * (len(_SPANS) - 1))
_WEALTH = 2.5  # The bettor starts with this, so its first steps change the radius by a few tenths.
_FEEDBACK = 3.0  # After n rounds, each miss too many widens the log radius by this over sqrt(n).
_DAMPING = 50  # The feedback is as weak at the start as if there had been this many rounds.
_FEW = 0.7  # The first guess is widened for having few errors, much as Student's t is.
_REACH = 7.0  # The log radius stays this close to that of the first guess.


class IntervalState(Frozen):
    """What `intervals` has learned.

    Attributes:
      level: the share of errors to cover.
      seen: how many errors there have been, from the first that was not zero.
      means: the mean size of the errors over a long, a middling and a short span.
      surplus: how many more misses there have been than were due.
      bettor: the state of the context tree.
    """

    level: Array
    seen: Array
    means: Array
    surplus: Array
    bettor: State


class Intervals(Frozen):
    """What `intervals` returns. A round's interval is its forecast plus or minus its `radius`.

    Attributes:
      radius: each round's radius, from earlier errors alone.
      next_radius: the radius for the round to come.
      state: what has been learned, to resume from.
    """

    radius: Array
    next_radius: Array
    state: IntervalState


def intervals(
    errors: ArrayLike,
    level: ArrayLike = 0.9,
    *,
    state: IntervalState | None = None,
    depth: int = 3,
) -> Intervals:
    """Makes a prediction interval for each round, with no rate and no scale to set.

    It works under `jit` and `vmap`. The radius is 0 until there has been an error that is not 0.

    >>> errors = np.random.default_rng(0).normal(scale=50, size=1000)
    >>> round(float(np.mean(np.abs(errors) <= intervals(errors).radius)), 2)
    0.9

    Args:
      errors: the truth less the forecast in each round, in order. Only the size matters. A round
        whose error is NaN gets an interval, but nothing is learned from it.
      level: the share of rounds whose interval should hold the truth.
      state: resumes from this state, which must be of the same `level` and `depth`.
      depth: how many of the latest hits and misses make a context.

    Returns:
      An `Intervals`, with each round's radius, the next round's, and the state.
    """
    values = errors if isinstance(errors, jax.Array) else as_numbers("errors", errors)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or values.dtype.kind in "cUSMm":
        raise ValueError(
            f"errors must be one real number a round, got {values.dtype}{list(values.shape)}; "
            "vmap over several series"
        )
    if np.ndim(level) != 0 or not (is_traced(level) or 0 < float(level) < 1):  # type: ignore[arg-type]
        raise ValueError(f"level must be one number between 0 and 1, such as 0.9, got {level}")
    depth = checks.whole_number("depth", depth)
    if state is None:
        state = start(level, depth, working_dtype(values))
    elif not isinstance(state, IntervalState):
        raise TypeError(f"state must be the .state of intervals, got {type(state).__name__}")
    elif not is_traced((level, state.level)) and not np.isclose(level, state.level):
        raise ValueError(f"level is {level}, but state has learned the level {state.level:.6g}")
    return _scan(state, values, depth)


def start(level: ArrayLike, depth: int, dtype: np.dtype) -> IntervalState:
    """Returns the state before the first round."""
    means, zero = jnp.zeros(len(_SPANS), dtype), jnp.zeros((), dtype)
    bettor = _bettor(depth).init(means)
    return IntervalState(jnp.asarray(level, dtype), jnp.zeros((), jnp.int32), means, zero, bettor)


def radius_of(state: IntervalState, depth: int) -> Array:
    """Returns the radius for the next round."""
    guess = state.means[0] * guessed_factor(state.level, state.seen)
    return guess * jnp.exp(jnp.clip(_correction(state, depth), -_REACH, _REACH))


def observe(
    state: IntervalState, error: Array, radius: Array, depth: int, tail: int = 0
) -> IntervalState:
    """Returns the state after a round with this `error`, whose interval had this `radius`.

    With a `tail` of 1 or -1, only a miss above or below counts, and half as many are due. That end
    of the interval is then a quantile, even if the errors are skewed.
    """
    size = jnp.abs(error).astype(state.means.dtype)
    known, missed = ~jnp.isnan(size), (tail * error if tail else size) > radius
    coin = missed.astype(size.dtype) - (1 - state.level) / (2 if tail else 1)
    # At the end of its reach, the radius is pushed no further, so that it can soon come back.
    correction = _correction(state, depth)
    learns = known & (state.seen > 0) & (correction * jnp.sign(coin) < _REACH)
    grad = -coin * _features(state) / _LONGEST
    bettor = _bettor(depth).update(state.bettor, grad, missed, where=learns)

    counts = jnp.isfinite(size) & ((state.seen > 0) | (size > 0))
    seen = counted(state.seen, counts)
    size = jnp.where(state.seen > 0, jnp.minimum(size, _OUTLIER * state.means.max()), size)
    spans = jnp.clip(seen, 1, jnp.array(_SPANS, jnp.int32)).astype(size.dtype)
    means = state.means + (size - state.means) / spans
    means = jnp.where(size > 0, jnp.minimum(means, _STALE * means[-1]), means)
    means = select(counts, means, state.means)
    return IntervalState(
        state.level, seen, means, state.surplus + jnp.where(learns, coin, 0), bettor
    )


def _bettor(depth: int) -> Learner:
    return ctw(depth, init_wealth=_WEALTH, max_grad_norm=1.0)


def guessed_factor(level: Array, errors: Array) -> Array:
    """The radius over the mean of so many `errors`, if they have a logistic distribution."""
    tail = log((1 + level) / (1 - level))
    return tail / (2 * math.log(2)) * (1 + _FEW * tail / jnp.maximum(errors, 1).astype(tail.dtype))


def _features(state: IntervalState) -> Array:
    usual = jnp.maximum(state.means[0], jnp.finfo(state.means.dtype).tiny)
    ratios = log((state.means[1:] / usual + _FLOOR) / (1 + _FLOOR))
    recent = _FEATURE_SIZE * jnp.clip(ratios, -_FEATURE_LIMIT, _FEATURE_LIMIT)
    return jnp.concatenate([jnp.ones(1, recent.dtype), recent])


def _correction(state: IntervalState, depth: int) -> Array:
    """The log of the radius over the first guess."""
    action = jnp.sum(_bettor(depth).predict(state.bettor) * _features(state))
    rounds = state.seen.astype(action.dtype)
    return action * jnp.sqrt(rounds + 1) + _FEEDBACK * state.surplus / jnp.sqrt(rounds + _DAMPING)


@functools.partial(jax.jit, static_argnames="depth")
def _scan(state: IntervalState, errors: Array, depth: int) -> Intervals:
    def play(state: IntervalState, error: Array) -> tuple[IntervalState, Array]:
        radius = radius_of(state, depth)
        return observe(state, error, radius, depth), radius

    state, radii = loops.scan(play, on_current_mesh(state), errors)
    return Intervals(radii, radius_of(state, depth), state)
