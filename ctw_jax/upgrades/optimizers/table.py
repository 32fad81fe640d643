"""Up to release 0.2.0, the statistics of all arrays were one table, with a column for each."""

from collections.abc import Callable

import jax
import numpy as np

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim.rate_free import paths
from ctw_jax.optim.rate_free.gradient_scale import GradientScale, Spikes
from ctw_jax.optim.rate_free.rate_floor import Progress
from ctw_jax.optim.rate_free.rates import Constants, Rates
from ctw_jax.optim.rate_free.sign_tree import SignTree
from ctw_jax.optim.rate_free.soap import SoapState
from ctw_jax.optim.rate_free.state import RateFreeState, Statistics
from ctw_jax.upgrades.models.slots import Arrays
from ctw_jax.upgrades.optimizers import bases

ROWS = 72
# Release 0.2.0 wrote this number in this row. Before, the rows of its floor and of its spikes were
# spare, and may hold anything.
MARK_ROW, MARK = 7, -0.109375


def converted(like: RateFreeState, arrays: Arrays, named: Callable[[PyTree], Arrays]) -> Arrays:
    """Returns the stored `arrays` as `named` spells today's, if they are those of a table."""
    # A pickle has no names, so its table comes in the place of the statistics.
    renamed = {"statistics" if name == "table" else name: own for name, own in arrays.items()}
    if np.shape(renamed.get("statistics", ()))[-2:-1] != (ROWS,):
        return arrays
    is_soap = isinstance(like.base, SoapState)
    base = like.base._replace(covariances=like.count, bases=like.count) if is_soap else like.base
    earlier = like._replace(base=base, statistics=like.count)
    names = named(earlier)
    if odd := names.keys() ^ renamed.keys():
        raise ValueError(
            f"only one of the two states has {max(odd)}; pass this state's own part of the arrays"
        )
    stored = jax.tree.unflatten(jax.tree.structure(earlier), [renamed[name] for name in names])
    if jax.tree.map(np.shape, stored.mean) != jax.tree.map(np.shape, like.mean):
        raise ValueError("the stored state is for parameters of other shapes")

    table = np.moveaxis(np.asarray(stored.statistics), (-1, -2), (0, 1))
    each = list(map(_statistics, table))
    if is_soap:
        has_blocks = bool(np.any(table[:, MARK_ROW] == MARK))
        stored = stored._replace(base=bases.by_array(stored.base, like.base, has_blocks))
    return named(stored._replace(statistics=paths.nested(like.mean, each)))


def _statistics(column: np.ndarray) -> Statistics:
    """One array's statistics. Any further axes of `column` are those of a batch of states."""
    marked = np.where(column[MARK_ROW] == MARK, column, 0)
    log_betas = np.concatenate([np.zeros_like(column[:1]), column[51:66]])
    nodes = (np.moveaxis(rows, 0, -1) for rows in (column[19:35], column[35:51], log_betas))
    slow = Rates(*column[[0, 1, 4, 8, 10]])
    # The way that was won was not kept. With this one, no floor lifts an array above its rate.
    won = np.where(marked[3] > 0, slow.rate / Constants().share, 0)
    return Statistics(
        slow,
        SignTree._make([*nodes, *column[66:70]]),
        GradientScale(*column[[11, 70, 71]]),
        Spikes(*marked[[9, 12]]),
        Progress._make([won.astype(column.dtype), *marked[[5, 6]]]),
        *column[[13, 15, 16, 18]],
    )
