"""Regret, and upper bounds on it that follow from the potentials.

A competitor plays u_s in state s. If a bettor's wealth is at least w W0 prod_s psi_{T_s}(x_s),
where x_s is the norm of the sum of the T_s coins of state s, then whatever those coins are,

    regret <= W0 + max over x of [sum_s x_s |u_s| - w W0 prod_s psi_{T_s}(x_s)].

This module evaluates that Fenchel dual numerically, on the host and in float64.
"""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import flatten, working_dtype
from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax.contexts.base import Context, as_context
from ctw_jax.contexts.feedback import Feedback, SideInfo, as_side
from ctw_jax.contexts.given import Known
from ctw_jax.contexts.history import History
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.learners.base import Algorithm, Learner, as_learner
from ctw_jax.learners.betting import CoinBettor, log_potential, log_wealth
from ctw_jax.learners.combine import Mixture
from ctw_jax.learners.ctw import CTW
from ctw_jax.learners.kt import KT
from ctw_jax.learners.scale import FixedScale, LearnedScale
from ctw_jax.losses import linear
from ctw_jax.potential import log_kt_potential
from ctw_jax.running.driver import run
from ctw_jax.running.scan import Result

_LARGEST_LOG = 700.0  # The exponential of this is still finite in float64.
_SAME_RUN = 1e-3  # Two runs on the same gradients differ by less than this, through rounding.
_CELLS = 16  # The cells are padded to a multiple of this number.
_HALVINGS = 60  # A bisection is then finer than the 53 bits of a float64.


def context_states(context: Context | None, grads: PyTree, side: PyTree = None) -> np.ndarray:
    """Returns the state `[rounds]` that `context` is in as each round begins.

    >>> from ctw_jax import suffix_tree
    >>> context_states(suffix_tree(["+", "-"], jnp.sign), jnp.array([-1.0, 1.0, 1.0])).tolist()
    [0, 1, 0]

    Args:
      context: a context from `markov`, `suffix_tree` or `given`.
      grads: each round's gradient, as from `run(..., grads=True)`.
      side: the side information with one entry a round, for a context that takes it.

    Returns:
      The number of each round's state, which `regret` takes as `states`.
    """
    _check_concrete("context_states", context, grads, side)
    context = as_context(context)
    accepted, states = _follow(context, _feedbacks(grads, side))
    if not accepted:
        raise ValueError(f"side or the quantizer is out of range for {context.name}")
    return np.asarray(states, int)


@jax.jit
def _follow(context: Context, feedbacks: Feedback) -> tuple[Array, Array]:
    """Returns whether the context accepts every round, and its state in each."""
    accepted = jax.vmap(context.accepts)(feedbacks).all()
    if isinstance(context, Known):
        return accepted, jax.vmap(context.locate)(feedbacks.cue.side)[0][:, -1]
    if not isinstance(context, History):
        return accepted, jnp.zeros(len(feedbacks.length), jnp.int32)

    def step(history: Array, feedback: Feedback) -> tuple[Array, Array]:
        return context.extend(history, context.digit(feedback)), context.locate(history)[-1]

    return accepted, lax.scan(step, jnp.int32(0), feedbacks)[1]


def regret(
    grads: PyTree, actions: PyTree, competitor: PyTree, states: ArrayLike | None = None
) -> float:
    """Returns the sum over the rounds of <grad, action - competitor>.

    For a convex loss, that is at least the regret in the loss itself.

    >>> regret(np.array([1.0, -1.0]), np.array([0.0, -0.5]), 2.0)
    0.5

    Args:
      grads: each round's gradient, as from `run(..., grads=True)`.
      actions: each round's action, as from `run(..., actions=True)`.
      competitor: one point; or with `states`, one for each state along the first axis.
      states: each round's state. `context_states` gives those of a Markov or tree competitor.

    Returns:
      The linearized regret. It is negative if the actions did better than the competitor.
    """
    _check_concrete("regret", grads, actions, competitor, states)
    g, w = _rows(grads), _rows(actions)
    if w.shape != g.shape:
        raise ValueError(f"actions has shape {w.shape} when flat, but grads has {g.shape}")
    points, states = _competitor(competitor, states, g.shape)
    return float(np.sum(g * (w - points[states])))


def regret_bound(
    learner: Learner,
    grads: PyTree,
    competitor: PyTree,
    states: ArrayLike | None = None,
    *,
    side: PyTree = None,
) -> float:
    """Returns an upper bound on `regret`, for `kt`, `ctw` and any mixture or mixed forest of them.

    It holds for all gradients that visit the states as often as `grads` does. Its competitor is
    measured from the starting point, unlike that of `regret`; `regret_and_bound` sees to that.

    >>> from ctw_jax import kt
    >>> round(regret_bound(kt(), np.zeros(100), 0.2), 2)
    4.49

    Args:
      learner: a coin bettor. `grads` must respect its `max_grad_norm`, or 1 if it has none.
      grads: each round's gradient, as from `run(..., grads=True)`.
      competitor: one point, measured from the learner's starting point; or with `states`, one for
        each state along the first axis.
      states: each round's state, as `context_states` gives it. The learner must be able to tell the
        states apart.
      side: the side information that the learner was given.

    Returns:
      The bound, in the units of the loss.
    """
    _check_concrete("regret_bound", learner, grads, competitor, states, side)
    as_learner("learner", learner)
    if isinstance(learner, CoinBettor) and learner.strategy.span is not None:
        raise TypeError(f"no regret bound holds for {learner!r}, as it has a memory and forgets")
    if not isinstance(learner, CoinBettor) or isinstance(learner.scale, LearnedScale):
        raise TypeError(
            f"learner must be one bettor with a fixed max_grad_norm, not {learner.name}"
        )
    limit = float(learner.scale.limit) if isinstance(learner.scale, FixedScale) else 1.0
    log_stake = float(learner.log_init_wealth)
    feedbacks = _feedbacks(grads, side)
    if not (feedbacks.usable & ~feedbacks.exceeds(limit)).all():
        raise ValueError(f"grads must be finite, and no longer than max_grad_norm, {limit}")
    points, states = _competitor(competitor, states, feedbacks.descent.shape)
    bounds = []
    for log_prior, cells in _partitions(learner.strategy, grads, side, states):
        _, firsts, visits = np.unique(cells, return_index=True, return_counts=True)
        norms = np.linalg.norm(points[states[firsts]], axis=1)
        # Cells with no visits add nothing, and with them one program serves many numbers of cells.
        spare = (0, -len(visits) % _CELLS)
        with jax.enable_x64():
            dual = _dual(np.pad(visits * 1.0, spare), np.pad(norms, spare), log_stake + log_prior)
            bounds.append(float(dual))
    if not bounds:
        raise ValueError(f"{learner.name} cannot tell the competitor's states apart")
    return limit * (math.exp(log_stake) + min(bounds))


def regret_and_bound(
    learner: Learner,
    result: Result,
    competitor: PyTree,
    states: ArrayLike | None = None,
    *,
    side: PyTree = None,
) -> tuple[float, float]:
    """Returns the `regret` of a run and its `regret_bound`, against one and the same competitor.

    >>> from ctw_jax import kt
    >>> result = run(kt(), linear, 10.0, np.tile([1.0, 1.0, -1.0], 5), grads=True)
    >>> [round(value, 1) for value in regret_and_bound(kt(), result, 0.0)]
    [50.5, 94.4]

    Args:
      learner: the `kt`, `ctw`, mixture or mixed forest that made the run. The gradients must
        respect its `max_grad_norm`, or 1 if it has none.
      result: what `run(learner, ..., grads=True)` returned, for a run that was not resumed.
      competitor: one point like the actions, wherever the learner started; or with `states`, one
        for each state along the first axis.
      states: each round's state. `context_states` gives those of a Markov or tree competitor.
      side: the side information that the learner was given.

    Returns:
      The pair `(regret, bound)`.
    """
    _check_concrete("regret_and_bound", learner, result, competitor, states, side)
    if not isinstance(result, Result) or result.grads is None:
        raise ValueError("result must come from run(..., grads=True)")
    as_learner("learner", learner).check(result.state)
    grads, origin = result.grads, result.state.origin
    points, states = _competitor(competitor, states, _rows(grads).shape)
    bound = regret_bound(learner, grads, points - np.asarray(flatten(origin)), states, side=side)
    # The bound holds only for this learner from its start, so playing it again must end alike.
    again = run(learner, linear, origin, grads, side=side, actions=True)
    ends = [[log_wealth(one.state), log_potential(one.state)] for one in (again, result)]
    if not np.allclose(ends[0], ends[1], rtol=_SAME_RUN, atol=_SAME_RUN):
        raise ValueError(f"result is not that of {learner!r} from a fresh state, with this side")
    return regret(grads, again.actions, points, states), bound


def _partitions(
    strategy: Algorithm, grads: PyTree, side: PyTree, states: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Yields each way in which the strategy divides the rounds at least as finely as `states`.

    Each comes as the log of its prior weight and the cell that every round falls in. The strategy's
    potential is at least that weight times the product of the cells' KT potentials.
    """
    if isinstance(strategy, Mixture):
        dim = _rows(grads).shape[1]
        log_priors = strategy.log_prior(dim, working_dtype(grads))
        members = strategy.group.unstack(grads, side)
        for log_prior, (member, own_side) in zip(log_priors, members, strict=True):
            for log_share, cells in _partitions(member, grads, own_side, states):
                yield float(log_prior) + log_share, cells
        return
    assert isinstance(strategy, KT | CTW)
    cells = context_states(strategy.context, grads, side)
    if len(_mixed_cells(cells, states)) == 0:
        if isinstance(strategy, CTW):
            yield _pruned(strategy.context.shape, cells, states)
        else:
            yield 0.0, cells


def _mixed_cells(cells: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Returns the cells in which more than one state occurs."""
    found, kinds = np.unique(np.unique([cells, states], axis=1)[0], return_counts=True)
    return found[kinds > 1]


def _pruned(shape: TreeShape, leaves: np.ndarray, states: np.ndarray) -> tuple[float, np.ndarray]:
    """Returns the log prior and the cells of the smallest subtree that separates `states`."""
    codes = leaves - shape.firsts[-2]
    cells, nodes, choices = np.ones_like(leaves), 1, 0
    for k, size in enumerate(shape.sizes):
        choices += nodes  # Under the prior, each node above the last level splits by a fair coin.
        mixed = _mixed_cells(cells, states)
        children = shape.firsts[k + 1] + codes % shape.widths[k + 1]
        cells, nodes = np.where(np.isin(cells, mixed), children, cells), size * len(mixed)
    return -choices * math.log(2), cells


@jax.jit
def _dual(visits: Array, norms: Array, log_stake: float) -> Array:
    """Maximizes <x, norms> - exp(z) over x, where z = log_stake + sum_s log psi_{visits_s}(x_s).

    For every m > 0, -exp(z) <= m (log m - 1 - z). With m fixed, that leaves one concave problem for
    each state. The best m is exp(z) itself, so both are found by bisection.
    """

    def solve(log_m: Array) -> tuple[Array, Array]:
        def past_the_peak(x: Array) -> Array:
            slope = (digamma((visits + x + 1) / 2) - digamma((visits - x + 1) / 2)) / 2
            return jnp.exp(log_m) * slope >= norms

        x = _bisect(past_the_peak, jnp.zeros_like(visits), visits)
        return x, log_stake + log_kt_potential(visits, x).sum()

    limit = jnp.array(_LARGEST_LOG)
    log_m = _bisect(lambda log_m: log_m > solve(log_m)[1], -limit, limit)
    x, z = solve(log_m)
    return jnp.sum(x * norms) + jnp.exp(log_m) * (log_m - 1 - z)


def _bisect(is_above: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Finds where `is_above` turns true, for every entry at once."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = is_above(middle)
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]


def _feedbacks(grads: PyTree, side: PyTree) -> Feedback:
    def feedback(grad: PyTree, side: PyTree) -> Feedback:
        return Feedback.of(grad, SideInfo(side, jnp.ones(())), working_dtype(grad))

    return jax.vmap(feedback)(grads, as_side(side))


def _check_concrete(name: str, *inputs: PyTree) -> None:
    """Raises under `jit`, where even a new array is traced, and if any of the `inputs` is."""
    if is_traced((inputs, jnp.negative(0))):
        raise TypeError(
            f"{name} computes on the host, so it cannot run under jit, vmap or grad. Return the "
            "gradients from the traced function, and call it on those of each run"
        )


def _rows(tree: PyTree) -> np.ndarray:
    """Flattens each round's entry of `tree` into one row."""
    return np.asarray(jax.vmap(flatten)(tree), np.float64)


def _competitor(
    competitor: PyTree, states: ArrayLike | None, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the competitor's points `[states, dim]`, and its state in each round."""
    rounds, dim = shape
    if states is None:
        points, states = np.asarray(flatten(competitor), np.float64)[None], np.zeros(rounds, int)
    else:
        points, states = _rows(competitor), np.asarray(states)
    if points.shape[1] != dim:
        raise ValueError(f"competitor has {points.shape[1]} coordinates, but grads has {dim}")
    if states.shape != (rounds,) or not np.isin(states, np.arange(len(points))).all():
        raise ValueError(f"states must be {rounds} whole numbers in [0, {len(points)})")
    return points, states.astype(int)
