"""A context forest, which has one CTW tree for each of several quantizers."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import is_traced
from ctw_jax.contexts.history import context_tree
from ctw_jax.contexts.quantizers import Quantizer, QuantizerLike, as_quantizer
from ctw_jax.learners.base import Learner
from ctw_jax.learners.betting import CoinBettor, coin_bettor
from ctw_jax.learners.combine import Addition, Mixture
from ctw_jax.learners.ctw import CTW
from ctw_jax.learners.groups import PerQuantizer

Quantizers = ArrayLike | Sequence[Sequence[float]] | Sequence[QuantizerLike]


def forest(
    depth: int,
    quantizers: Quantizers | None = None,
    combine: str = "mixture",
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str = 1.0,
) -> Learner:
    """Makes one `ctw` for each quantizer and combines them, for when the right one is unknown.

    >>> forest(depth=3).init(jnp.zeros(5)).sums.shape  # trees, nodes, dimension
    (5, 16, 5)

    Args:
      depth: the depth of each tree.
      quantizers: a matrix whose rows are directions for `sign_quantizer`, or a list of
        quantizers. By default there is one for every axis.
      combine: "mixture", with one wealth, or "addition", where each tree has its own.
      init_wealth: as in `kt`. With "addition" it is each tree's.
      max_grad_norm: as in `kt`.
    """
    tree = coin_bettor(CTW(context_tree(depth, None)), init_wealth, max_grad_norm)
    return across_quantizers(tree, quantizers, combine)


def across_quantizers(bettor: CoinBettor, quantizers: Quantizers | None, combine: str) -> Learner:
    """Combines copies of a `bettor` that takes its symbols as `side`, one for each quantizer."""
    checked = None if quantizers is None else _checked(quantizers)
    if combine == "mixture":
        return bettor.replace(strategy=Mixture(PerQuantizer(bettor.strategy, checked)))
    if combine == "addition":
        return Addition(PerQuantizer(bettor, checked))
    raise ValueError(f'combine must be "mixture" or "addition", got {combine!r}')


def _checked(quantizers: Quantizers) -> Array | tuple[Quantizer, ...]:
    if callable(quantizers):
        raise TypeError("quantizers must be a matrix or a list of quantizers, got a single one")
    if isinstance(quantizers, Sequence) and quantizers and callable(quantizers[0]):
        return tuple(map(as_quantizer, quantizers))  # type: ignore[arg-type]
    rows = jnp.asarray(quantizers, float)
    if rows.ndim != 2 or len(rows) == 0:
        raise ValueError(f"quantizers must have one row per tree, got shape {rows.shape}")
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError("quantizers must be finite")
    return rows
