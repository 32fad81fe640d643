"""CTW's weighing is written four times, for four layouts of a tree. All must give one mixture."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ctw_jax.contexts.shape import TreeShape
from ctw_jax.learners.ctw import TreeStatistics, weigh
from ctw_jax.optim import coordinates
from ctw_jax.optim.rate_free import sign_tree

from helpers import assert_close

pytestmark = pytest.mark.usefixtures("x64")


def prunings(log_betas, depth, level=0, node=0):
    """Each pruning of a subtree as a list of its leaves, with its weight."""
    if level == depth:
        return [([(level, node)], 1.0)]
    stop = 1 / (1 + np.exp(-log_betas[2**level + node]))
    children = (prunings(log_betas, depth, level + 1, node + k * 2**level) for k in (0, 1))
    splits = [(a + b, (1 - stop) * v * w) for (a, v), (b, w) in itertools.product(*children)]
    return [([(level, node)], stop), *splits]


def mixture_over_prunings(bets, log_betas, depth):
    """The bet in each deepest context. The node k of a level has the row 2**level + k."""
    contexts, mixed = np.arange(2**depth), np.zeros(2**depth)
    for leaves, weight in prunings(log_betas, depth):
        for level, node in leaves:
            mixed[contexts % 2**level == node] += weight * bets[2**level + node]
    return mixed


def node_bets(sums, counts, depth, prior):
    """Each node's bet, from the sums and the counts of the deepest contexts."""
    bets = [0.0]
    for level in range(depth + 1):
        total, count = (x.reshape(-1, 2**level).sum(axis=0) for x in (sums, counts))
        bets.extend(total / (count + prior))
    return np.array(bets)


def along_a_path(sums, counts, log_betas, depth):
    bets = node_bets(sums, counts, depth, 1)
    widths = 2 ** np.arange(depth + 1)
    paths = [widths + context % widths for context in range(2**depth)]
    return [weigh(log_betas[rows], jnp.asarray(bets[rows]))[0] for rows in paths]


def at_all_leaves(sums, counts, log_betas, depth):
    bets = node_bets(sums, counts, depth, 1)[:, None]
    tree = TreeStatistics(TreeShape((2,) * depth), 0 * log_betas, bets, log_betas)
    return tree.at_leaves()[1][:, 0]


def in_each_coordinate(sums, counts, log_betas, depth):
    contexts = np.arange(2**depth, dtype=np.uint8)
    statistics = tuple(sums), tuple(counts), tuple(log_betas[1 : 2**depth])
    tree = coordinates.Coordinates(None, None, None, contexts, *statistics)
    return coordinates._weighted(tree, coordinates._bets(tree, 0))[0] + 0 * contexts


def in_the_sign_tree(sums, counts, log_betas, depth):
    """It is stored at the greatest depth, so each context is spread over those below it."""
    copies = sign_tree.CONTEXTS // len(sums)
    sums, counts = (np.tile(x, copies)[:, None] / copies for x in (sums, counts))
    log_betas = np.resize(log_betas, sign_tree.CONTEXTS)[:, None]
    return sign_tree.bets(sign_tree.SignTree(sums, counts, log_betas, *[None] * 4), depth)[
        : 2**depth, 0
    ]


@pytest.mark.parametrize("depth", range(5))
@pytest.mark.parametrize(
    ("weighed", "prior"),
    [
        (along_a_path, 1),
        (at_all_leaves, 1),
        (in_each_coordinate, coordinates.PRIOR_COUNT),
        (in_the_sign_tree, sign_tree.PRIOR_COUNT),
    ],
)
def test_the_weighted_bet_is_the_mixture_over_all_prunings(weighed, prior, depth):
    rng = np.random.default_rng(depth)
    counts = rng.uniform(0, 50, 2**depth)
    sums = counts * rng.uniform(-1, 1, 2**depth)
    log_betas = rng.normal(size=2 << depth)
    expected = mixture_over_prunings(node_bets(sums, counts, depth, prior), log_betas, depth)
    found = jax.jit(lambda: jnp.array(weighed(sums, counts, log_betas, depth)))()
    assert_close(found, expected, 1e-12)
