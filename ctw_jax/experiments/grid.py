"""Runs every method of the paper on every quantizer and depth, in a few compiled programs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ctw_jax as cj
from ctw_jax.contexts.history import ContextTree, History, Markov
from ctw_jax.contexts.quantizers import Quantizer
from ctw_jax.learners.betting import CoinBettor, coin_bettor
from ctw_jax.learners.ctw import CTW
from ctw_jax.learners.forest import across_quantizers
from ctw_jax.learners.kt import KT

# These are the settings of the paper's experiment.
INIT_WEALTH = 1e-5
DEPTHS = (0, 1, 3, 5, 7, 9, 11)
RATES = tuple(1.5**power for power in range(5, 25))
Data = tuple[np.ndarray, np.ndarray]
# Losses are nested by method, and then by axis, depth and rate where those apply. Keys are strings.
Losses = dict[str, Any]


class _Shortened(History):
    """A context that remembers only `reach` symbols.

    `reach` may be traced, so one compiled program serves every depth. That is exact for CTW too, as
    the nodes below level `reach` only repeat the node at that level.
    """

    reach: Array

    def extend(self, history: Array, digit: Array) -> Array:
        return super().extend(history, digit) & ((1 << self.reach) - 1)


class _ShortMarkov(_Shortened, Markov):
    pass


class _ShortTree(_Shortened, ContextTree):
    pass


def _markov(depth: Any, quantizer: Quantizer | None) -> cj.Context:
    return _ShortMarkov(DEPTHS[-1], quantizer, jnp.int32(depth))


def _kt(depth: Any, quantizer: Quantizer | None = None) -> CoinBettor:
    return coin_bettor(KT(_markov(depth, quantizer)), INIT_WEALTH, 1.0)


def _ctw(depth: Any, quantizer: Quantizer | None = None) -> CoinBettor:
    return coin_bettor(CTW(_ShortTree(DEPTHS[-1], quantizer, jnp.int32(depth))), INIT_WEALTH, 1.0)


# Each takes a depth and a quantizer, and OGD a rate too.
PER_QUANTIZER: dict[str, Callable[..., cj.Learner]] = {
    "kt": _kt,
    "ogd": lambda depth, quantizer, rate: cj.ogd(rate, _markov(depth, quantizer)),
    "dfeg": lambda depth, quantizer: cj.dfeg(_markov(depth, quantizer)),
    "adanormal": lambda depth, quantizer: cj.adanormal(_markov(depth, quantizer)),
    "ctw": _ctw,
    "tree_addition": functools.partial(cj.tree_addition, cj.kt(None, INIT_WEALTH, max_grad_norm=1)),
}
COMBINED: dict[str, Callable[[int], cj.Learner]] = {
    "kt_addition": lambda depth: across_quantizers(_kt(depth), None, "addition"),
    "kt_mixture": lambda depth: across_quantizers(_kt(depth), None, "mixture"),
    "ctw_addition": lambda depth: across_quantizers(_ctw(depth), None, "addition"),
    "ctw_mixture": lambda depth: across_quantizers(_ctw(depth), None, "mixture"),
}
# At depth 0 the tree methods are plain KT, so the published results leave them out.
STEPS = [
    (method, depth)
    for method in (*PER_QUANTIZER, *COMBINED)
    for depth in DEPTHS
    if depth > 0 or method in ("kt", "ogd", "dfeg", "adanormal")
]


def cumulative_losses(data: Data, on_step: Callable[[], object] = lambda: None) -> Losses:
    """Returns every cell's cumulative absolute loss, and calls `on_step` after each of STEPS."""
    losses: Losses = {}
    with jax.enable_x64():
        for method, depth in STEPS:
            for (*parents, last), total in _cells(method, depth, data):
                branch = losses.setdefault(method, {})
                for key in parents:
                    branch = branch.setdefault(str(key), {})
                branch[str(last)] = float(total)
            on_step()
    return losses


def repeat_last_loss(targets: np.ndarray) -> float:
    """Returns the cumulative absolute loss of predicting the last target, and 0 at first."""
    return float(np.abs(np.diff(targets, prepend=0)).sum())


def _cells(method: str, depth: int, data: Data) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Runs one method at one depth, and yields the keys and the loss of each of its cells."""
    if method in COMBINED:
        yield (depth,), _total(COMBINED[method](depth), data)
        return
    rates = [(rate,) for rate in RATES] if method == "ogd" else [()]
    cells = [(axis, *rate) for axis in range(data[0].shape[1]) for rate in rates]
    learners = [PER_QUANTIZER[method](depth, cj.axis_quantizer(a), *rate) for a, *rate in cells]
    totals = _totals(jax.tree.map(lambda *leaves: np.array(leaves), *learners), data)
    for (axis, *rate), total in zip(cells, totals.tolist(), strict=True):
        yield (axis, depth, *rate), total


@jax.jit
def _total(learner: cj.Learner, data: Data) -> Array:
    return cj.run(learner, cj.losses.absolute, jnp.zeros(data[0].shape[1]), data).losses.sum()


_totals = jax.jit(jax.vmap(_total, (0, None)))
