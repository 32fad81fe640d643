"""Trees with more than two branches: those over a known context, and those over many symbols."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj
from ctw_jax.datasets.uci import METRO

from helpers import AXIS, TREE, assert_close, assert_same, gradients, play, psi, slow, state_after

pytestmark = pytest.mark.usefixtures("x64")
GRADS, EDGES = gradients(), [-0.25, 0.25]
BINS = np.digitize(GRADS[:, 0], EDGES)


def prunings(sizes, path=()):
    """Every subtree as a list of the paths to its leaves, with its prior."""
    if len(path) == len(sizes):
        return [([path], 1.0)]
    children = [prunings(sizes, (*path, branch)) for branch in range(sizes[len(path)])]
    splits = [
        ([leaf for tree, _ in parts for leaf in tree], 0.5 * math.prod(w for _, w in parts))
        for parts in itertools.product(*children)
    ]
    return [([path], 0.5), *splits]


def mixture_of(trees, paths):
    """The actions of the mixture of KT over `trees`, and each tree's final posterior."""
    seen, wealth, actions = {}, 1.0, []

    def weights():
        found = [w * math.prod(psi(seen.get(leaf, [])) for leaf in tree) for tree, w in trees]
        return np.array(found) / sum(found)

    for grad, path in zip(GRADS, map(tuple, paths), strict=True):
        active = [next(leaf for leaf in tree if path[: len(leaf)] == leaf) for tree, _ in trees]
        bets = [
            sum(seen.get(leaf, []), 0 * grad) / (len(seen.get(leaf, [])) + 1) for leaf in active
        ]
        actions.append(wealth * weights() @ bets)
        wealth -= grad @ actions[-1]
        for leaf in set(active):
            seen.setdefault(leaf, []).append(-grad)
    return np.array(actions), weights()


def pasts(depth):
    """Each round's past symbols, newest first."""
    padded = np.r_[np.zeros(depth, int), BINS]
    return [padded[t : t + depth][::-1] for t in range(len(BINS))]


@pytest.mark.parametrize("sizes", [[2, 3], slow([3, 2, 2]), slow([2, 1, 4]), slow([5])])
def test_given_ctw_is_the_mixture_over_all_prunings(sizes):
    side = np.random.default_rng(0).integers(sizes, size=(60, len(sizes)))
    side[:, 0] = np.arange(60) % 2
    trees = prunings(sizes)
    actions, posterior = mixture_of(trees, side)
    result = play(cj.given_ctw(sizes), GRADS, side=side)
    assert_close(result.actions, actions, 1e-10)
    assert cj.explain(result.state).tree.posterior == pytest.approx(posterior.max())


@pytest.mark.parametrize("depth", [slow(0), slow(1), 2])
def test_three_symbols_equal_brute_force_however_they_are_made(depth):
    tree = mixture_of(prunings([3] * depth), pasts(depth))[0]
    flat = mixture_of([(list(itertools.product(range(3), repeat=depth)), 1.0)], pasts(depth))[0]
    for quantizer in (cj.bin_quantizer(0, EDGES), lambda g: jnp.digitize(g[0], np.array(EDGES))):
        assert_close(play(cj.ctw(depth, quantizer, symbols=3), GRADS).actions, tree, 1e-10)
    assert_close(play(cj.ctw(depth, symbols=3), GRADS, side=BINS).actions, tree, 1e-10)
    assert_close(play(cj.kt(cj.markov(depth, symbols=3)), GRADS, side=BINS).actions, flat, 1e-10)


def test_side_may_be_a_matrix_a_tuple_of_columns_or_a_frame():
    learner, busy, shift = cj.given_ctw([2, 3]), np.arange(60) % 4 == 0, np.arange(60) % 3
    result = play(learner, GRADS, side=np.column_stack([busy, shift]))
    for side in ((busy, shift), pd.DataFrame({"busy": busy, "shift": shift})):
        assert_close(play(learner, GRADS, side=side), result, 1e-6)
    assert_same(learner.predict(result.state, (True, 2)), learner.predict(result.state, [1, 2]))


@pytest.mark.parametrize(
    ("learner", "good", "bad"),
    [(cj.given_ctw([2, 3]), [0, 0], bad) for bad in ([2, 0], [0, 3], [-1, 1], [1, 0.5])]
    + [(cj.ctw(2, symbols=3), 0, bad) for bad in (3, -1, np.nan)],
)
def test_a_value_out_of_range_skips_the_round(learner, good, bad):
    side = np.array([good] * 59 + [bad])
    with pytest.warns(cj.BadInputWarning, match="skipped 1 rounds whose side was out of range"):
        state = play(learner, GRADS, side=side).state
    assert_same(state.memory, state_after(learner, GRADS[:-1], side[:-1]).memory)


@pytest.mark.parametrize(
    "quantizer",
    [
        lambda g: (g[0] > 0).astype(int),
        lambda g: jnp.where(g[0] > 0.9, 1.0, 0.0),
        lambda g: jnp.digitize(g[0], jnp.array([-300, 300])),
        lambda g: jax.nn.sigmoid(g[0]),
    ],
)
def test_a_quantizer_that_is_never_negative_draws_a_warning(quantizer):
    for learner in (cj.ctw(1, quantizer), cj.forest(1, [AXIS, quantizer])):
        with pytest.warns(cj.BadInputWarning, match="no negative number.*boolean.*symbols="):
            jax.eval_shape(learner.init, np.zeros(3))


def test_a_quantizer_that_gives_nan_is_reported_unless_the_gradient_is_to_blame():
    with pytest.warns(cj.BadInputWarning, match="skipped 60 rounds .* quantizer gave NaN"):
        play(cj.ctw(1, lambda g: jnp.nan * g[0]), GRADS)
    learner = cj.ctw(1, jnp.sum)
    state = learner.update(learner.init(0.0), np.nan)
    assert (state.skipped, state.bad_sides) == (1, 0)


@pytest.mark.slow
def test_other_quantizers_work_by_their_sign():
    expected = play(TREE, GRADS).actions
    for same in (
        lambda g: 7 * g[0],
        lambda g: jnp.sign(g[0]).astype(int),
        cj.bin_quantizer(0, [0]),
    ):
        assert_close(play(cj.ctw(2, same), GRADS).actions, expected, 1e-6)

    def with_threshold(threshold):
        return play(cj.ctw(2, lambda g: g[0] - threshold), GRADS).actions

    assert_close(jax.vmap(with_threshold)(np.array([0.0, 0.5]))[0], expected)


def test_a_calendar_tree_forecasts_metro_and_names_its_levels(data_dir):
    table = pd.read_csv(data_dir / METRO.name, parse_dates=["date_time"])
    hour, day = table["date_time"].dt.hour, table["date_time"].dt.day_of_week
    data = np.ones((len(table), 1)), table["traffic_volume"]
    learner, side = cj.given_ctw([24, 2, 7]), (hour, day >= 5, day)
    result = cj.run(learner, cj.losses.absolute, np.zeros(1), data, side=side)
    assert result.losses.mean() < 335
    found = cj.explain(result.state, ["hour", "weekend", "weekday"])
    actions = {leaf.suffix: leaf.action[0] for leaf in found.policy.leaves}
    assert actions[7, 0] > 5000 > 2000 > actions[7, 1] > actions[3,]
    assert "hour=7, weekend=1" in str(found)
    assert "hour=7" in [text.get_text() for text in cj.plot_explanation(found).axes[0].texts]


@pytest.mark.slow
def test_a_forest_and_a_tree_addition_take_more_symbols():
    bins, grads = cj.bin_quantizer(0, [-0.3, 0.3]), gradients()
    alone = play(cj.ctw(2, bins, symbols=3), grads)
    assert_close(play(cj.forest(2, [bins, bins], symbols=3), grads).actions, alone.actions)
    added = play(cj.tree_addition(cj.kt(), 2, bins, symbols=3), grads).state
    np.testing.assert_array_equal(added.counts.ravel(), alone.state.counts)
    with pytest.raises(ValueError, match="give quantizers as a list"):
        cj.forest(2, symbols=3)
