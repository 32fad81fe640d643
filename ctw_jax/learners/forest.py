"""A context forest, which has one CTW tree for each of several quantizers or given symbols."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import is_traced
from ctw_jax._support import checks
from ctw_jax.contexts.quantizers import Quantizer, QuantizerLike, as_quantizer
from ctw_jax.learners.base import Algorithm, Learner
from ctw_jax.learners.betting import CoinBettor
from ctw_jax.learners.combine import Addition, Mixture
from ctw_jax.learners.ctw import ctw
from ctw_jax.learners.groups import Copies, PerQuantizer, PerSide

Quantizers = ArrayLike | Sequence[Sequence[float]] | Sequence[QuantizerLike]


def forest(
    depth: int,
    quantizers: Quantizers | None = None,
    combine: str = "mixture",
    init_wealth: ArrayLike = 1.0,
    *,
    max_grad_norm: ArrayLike | str | None = None,
    symbols: int = 2,
    memory: ArrayLike | None = None,
    sides: int | None = None,
) -> Learner:
    """Makes one `ctw` for each quantizer and combines them, for when the right one is unknown.

    >>> forest(depth=3).init(jnp.zeros(5)).sums.shape  # trees, nodes, dimension
    (5, 16, 5)

    Args:
      depth: the depth of each tree.
      quantizers: a matrix whose rows are directions for `sign_quantizer`, or a list of
        quantizers. By default there is one for every axis.
      combine: "mixture", with one wealth, or "addition", where each tree has its own.
      init_wealth: the wealth at the start, which sets the size of the first actions. With
        "addition" it is each tree's.
      max_grad_norm: by default, the bettor is the paper's while the gradients lie in the unit ball,
        and outside it learns a unit for each coordinate. With a number, longer gradients are scaled
        back and counted. "auto" learns one scale for all coordinates.
      symbols: how many symbols there are. More than two are whole numbers from 0, and `quantizers`
        must then be a list of quantizers.
      memory: about how many of its own rounds each node remembers. The wealth fades too, and the
        starting point follows the actions. The bettor then follows a change quickly, but has no
        regret bound. By default it never forgets.
      sides: in place of quantizers, so many trees each read their own symbol from `side=`, which
        is `[sides]` a round.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.
    """
    tree = ctw(
        depth, None, init_wealth, max_grad_norm=max_grad_norm, symbols=symbols, memory=memory
    )
    assert isinstance(tree, CoinBettor)
    if sides is None:
        return across_quantizers(tree, quantizers, combine, symbols)
    if quantizers is not None:
        raise ValueError("a forest takes its symbols from quantizers or from sides, not from both")
    count = checks.whole_number("sides", sides, 1)
    return _combined(tree, lambda member: PerSide(member, count), combine)


def across_quantizers(
    bettor: CoinBettor, quantizers: Quantizers | None, combine: str, symbols: int = 2
) -> Learner:
    """Combines copies of a `bettor` that takes its symbols as `side`, one for each quantizer."""
    checked = None if quantizers is None else _checked(quantizers, symbols)
    if symbols > 2 and not isinstance(checked, tuple):
        raise ValueError(
            f"axes and directions give +1 or -1, but symbols is {symbols}; give quantizers as a "
            "list, such as one of bin_quantizer"
        )
    return _combined(bettor, lambda member: PerQuantizer(member, checked), combine)


def _combined(bettor: CoinBettor, copies: Callable[[Algorithm], Copies], combine: str) -> Learner:
    if combine == "mixture":
        return bettor.replace(strategy=Mixture(copies(bettor.strategy)))
    if combine == "addition":
        return Addition(copies(bettor))
    raise ValueError(f'combine must be "mixture" or "addition", got {combine!r}')


def _checked(quantizers: Quantizers, symbols: int) -> Array | tuple[Quantizer, ...]:
    if callable(quantizers):
        raise TypeError("quantizers must be a matrix or a list of quantizers, got a single one")
    if isinstance(quantizers, Sequence) and quantizers and callable(quantizers[0]):
        return tuple(as_quantizer(each, symbols) for each in quantizers)  # type: ignore[arg-type, misc]
    rows = jnp.asarray(quantizers, float)
    if rows.ndim != 2 or len(rows) == 0:
        raise ValueError(f"quantizers must have one row per tree, got shape {rows.shape}")
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError("quantizers must be finite")
    return rows
