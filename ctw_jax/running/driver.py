"""`run` and `stream`, which check the data, call the compiled loop, and report bad input."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ctw_jax import losses
from ctw_jax._numerics.printing import array_type
from ctw_jax._numerics.pytrees import PyTree, is_traced, traceable
from ctw_jax._support import checks
from ctw_jax._support.arrays import as_numbers
from ctw_jax._support.checks import BadInputWarning
from ctw_jax._support.extras import require
from ctw_jax.contexts.feedback import as_side
from ctw_jax.learners.base import Learner, as_learner
from ctw_jax.learners.state import State
from ctw_jax.running.scan import Result, Rounds, scan

Predictions = bool | Callable[[PyTree, Any], PyTree]
Play = Callable[[State, Rounds], Result]

_LEAST_PIECE = 4096  # Under a progress bar, shorter pieces would cost more to start than to play.
_EVENTS = {
    "skipped": (
        "skipped {:,} rounds whose gradient or loss was NaN or inf: mend or drop those rows (a "
        "missing value does that, and so does a logistic class such as 2)"
    ),
    "clipped": (
        "clipped {:,} gradients that were too long: check the data for outliers. If you gave a "
        "max_grad_norm, or use a learner that has a lipschitz, that may be too low"
    ),
    "bad_sides": (
        "skipped {:,} rounds whose side was out of range, or whose quantizer gave NaN or no "
        "symbol: a state or a level must be a whole number from 0 and below its size, a symbol +1 "
        "or -1 (with symbols=, from 0 and below that), and a quantizer's axis one that exists"
    ),
}


def run(
    learner: Learner,
    loss: losses.Loss,
    params: PyTree,
    data: PyTree,
    *,
    side: PyTree = None,
    where: ArrayLike | None = None,
    state: State | None = None,
    actions: bool = False,
    grads: bool = False,
    predictions: Predictions = False,
    progress: bool = False,
) -> Result:
    """Learns from `data` in order, in one compiled loop. It works under `jit`, `vmap` and `grad`.

    >>> from ctw_jax import kt
    >>> run(kt(), losses.linear, 0.0, -jnp.ones(3), actions=True).actions.tolist()
    [0.0, 0.5, 1.0]

    Args:
      learner: any learner.
      loss: a differentiable `loss(params, example)`.
      params: the starting point. With `state` it may be None.
      data: a pytree of arrays, such as `(X, y)`, with one example along the first axis a round.
      side: side information with one entry a round, for a learner that takes it.
      where: a flag for each round. A round whose flag is false changes nothing, whatever its data,
        and has a loss and a gradient of 0. Its prediction is made as usual. Use it for padding.
      state: resumes from this state.
      actions: whether to return each round's action.
      grads: whether to return each round's gradient, as `regret_and_bound` needs.
      predictions: whether to return each round's `losses.prediction`; or a function
        `(params, example)` to return in its place.
      progress: whether to show a bar on standard error. Under a transformation there is none.

    Returns:
      A `Result`, with each round's loss, the last state, and whatever else was asked for.

    Warns:
      BadInputWarning: if it skipped or clipped anything and is not being traced.
    """
    start = _start(learner, params, state)
    rounds = _rounds(learner, loss, data, side, where)
    play = _player(learner, loss, actions, grads, predictions)
    if progress and _length(rounds) > 0 and not _under_transformation():
        result = _with_bar(play, start, rounds)
    else:
        result = play(start, rounds)
    _warn(start, result.state)
    return result


def stream(
    learner: Learner,
    loss: losses.Loss,
    params: PyTree,
    chunks: Iterable[PyTree],
    *,
    state: State | None = None,
    actions: bool = False,
    grads: bool = False,
    predictions: Predictions = False,
) -> Iterator[Result]:
    """Like `run`, for data that comes in chunks. It yields a result for each, and keeps no data.

    A chunk shorter than an earlier one is padded, so it needs no new compilation.

    >>> from ctw_jax import kt
    >>> chunks = (np.ones(n) for n in (4, 4, 1))
    >>> [len(result.losses) for result in stream(kt(), losses.linear, 0.0, chunks)]
    [4, 4, 1]

    Args:
      learner: any learner.
      loss: a differentiable `loss(params, example)`.
      params: the starting point. With `state` it may be None.
      chunks: each is a pytree of arrays, such as `(X, y)`, with one example along the first axis a
        round. For a learner that takes side information, each is a pair `(data, side)`.
      state: resumes from this state.
      actions: whether to return each round's action.
      grads: whether to return each round's gradient.
      predictions: whether to return each round's `losses.prediction`; or a function `(params,
        example)` to return in its place.

    Yields:
      A result for each chunk. All but its state are NumPy arrays.
    """
    state, size = _start(learner, params, state), 1
    play = _player(learner, loss, actions, grads, predictions)
    for chunk in chunks:
        if learner.takes_side and not (isinstance(chunk, tuple) and len(chunk) == 2):
            raise TypeError(f"{learner.name} takes side, so each of chunks must be (data, side)")
        rounds = _rounds(learner, loss, *(chunk if learner.takes_side else (chunk, None)))
        size = max(size, _length(rounds))
        result = _padded(play, state, rounds, size)
        _warn(state, result.state)
        state = result.state
        yield result


def _start(learner: Learner, params: PyTree, state: State | None) -> State:
    as_learner("learner", learner)
    if state is None:
        return learner.init(params)
    learner.check(state)
    if params is not None:
        checks.shaped_like_params("params", params, state.origin)
    return state


def _rounds(
    learner: Learner, loss: losses.Loss, data: PyTree, side: PyTree, where: ArrayLike | None = None
) -> Rounds:
    """Checks `data`, `side` and `where`, and turns them into arrays of one length."""
    if isinstance(data, Iterator):
        raise TypeError("data is an iterator; to learn from an iterator of chunks, use stream")
    if side is not None and not learner.takes_side:
        checks.warn_of_ignored_side(learner.name)
        side = None
    data = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else as_numbers("data", x), data)
    rounds = Rounds(data, as_side(side), None if where is None else _flags(where))
    shapes = {
        jax.tree_util.keystr(path).lstrip("."): leaf.shape
        for path, leaf in jax.tree.leaves_with_path(rounds)
    }
    if not jax.tree.leaves(data) or () in shapes.values():
        raise ValueError(
            "data and side must be arrays with one entry a round, not scalars or lists"
        )
    if len({shape[0] for shape in shapes.values()}) > 1:
        lengths = ", ".join(f"{name} has {shape[0]}" for name, shape in shapes.items())
        raise ValueError(f"the data must have one length, but {lengths}")
    if loss is losses.logistic and isinstance(data, tuple | list) and len(data) == 2:
        _check_classes(data[1], rounds.where)
    return rounds


def _flags(where: ArrayLike) -> Any:
    flags = where if isinstance(where, jax.Array) else np.asarray(where)
    if flags.dtype != bool or flags.ndim != 1:
        raise ValueError(f"where must be one boolean a round, got {array_type(flags)}")
    return flags


def _check_classes(labels: Any, where: Any) -> None:
    """Checks the classes of the rounds that count, if it can tell which those are."""
    if where is None:
        checks.two_classes(labels)
    elif not is_traced((labels, where)):
        checks.two_classes(np.asarray(labels)[np.asarray(where)])


def _length(rounds: Rounds) -> int:
    return len(jax.tree.leaves(rounds)[0])


def _player(
    learner: Learner, loss: losses.Loss, actions: bool, grads: bool, predictions: Predictions
) -> Play:
    """Returns a function that plays some rounds from a given state."""
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, example), got {loss!r}")
    predictor = None
    if predictions:
        predictor = traceable(predictions if callable(predictions) else losses.prediction)

    def play(state: State, rounds: Rounds) -> Result:
        pair = isinstance(rounds.data, tuple | list) and len(rounds.data) == 2
        features = pair and loss is not losses.linear
        arguments = learner, traceable(loss), state, rounds, predictor
        result = scan(*arguments, actions=actions, grads=grads, has_features=features)
        return result.replace(state=result.state.noting(state.quantizers))

    return play


def _padded(play: Play, state: State, rounds: Rounds, size: int) -> Result:
    """Plays `rounds`, padded to `size` rounds.

    NumPy does the padding and the trimming, because JAX would compile them for each length.
    """
    length = _length(rounds)

    def pad(leaf: np.ndarray) -> np.ndarray:
        return np.pad(np.asarray(leaf), [(0, size - length)] + [(0, 0)] * (leaf.ndim - 1))

    if rounds.where is None:
        rounds = rounds.replace(where=np.ones(length, bool))
    result = play(state, jax.tree.map(pad, rounds))
    records = jax.tree.map(lambda leaf: np.asarray(leaf)[:length], result.replace(state=None))
    return records.replace(state=result.state)


def _under_transformation() -> bool:
    """Whether this call is inside `jit`, `vmap` or the like, even with no traced argument."""
    with jax.core.eval_context():
        outside = jax.extend.core.get_opaque_trace_state()
    return jax.extend.core.get_opaque_trace_state() != outside


def _with_bar(play: Play, state: State, rounds: Rounds) -> Result:
    """Plays the rounds in pieces, and moves a progress bar after each."""
    rounds, length, records = jax.device_get(rounds), _length(rounds), []
    size = min(length, max(_LEAST_PIECE, length // 100))
    with require("tqdm").tqdm(total=length, unit="round", file=sys.stderr) as bar:
        for first in range(0, length, size):
            piece = jax.tree.map(lambda leaf, at=first: leaf[at : at + size], rounds)
            result = _padded(play, state, piece, size)
            state = result.state
            records.append(result.replace(state=None))
            bar.update(len(result.losses))
    whole = jax.tree.map(lambda *pieces: jnp.asarray(np.concatenate(pieces)), *records)
    return whole.replace(state=state)


def _warn(before: State, after: State) -> None:
    """Warns of the bad rounds that were counted between two states."""
    if is_traced(after):
        return
    for counter, message in _EVENTS.items():
        if count := int(getattr(after, counter)) - int(getattr(before, counter)):
            warnings.warn(f"{after.kind} {message.format(count)}", BadInputWarning, stacklevel=3)
