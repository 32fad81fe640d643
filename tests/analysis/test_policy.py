import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, TREE, assert_close, play, slow


def regress(learner, data, start=0.0, **options):
    return cj.run(learner, cj.losses.absolute, np.full(3, start), data, **options).state


@pytest.mark.parametrize("seed", range(8))
def test_told_the_symbols_it_finds_the_true_tree_and_its_actions(seed):
    source = cj.datasets.tree_source(seed=seed)
    found = cj.explain(regress(cj.ctw(5), source.data, start=3.0, side=source.symbols))
    assert sorted(found.policy.suffixes) == sorted(source.tree)
    assert sum(leaf.visits for leaf in found.policy.leaves) == 20_000
    for leaf in found.policy.leaves:
        assert 8 < leaf.action[2] * np.sign(source.tree[leaf.suffix] - 0.5) < 14
    assert str(found).startswith("Policy: 4 context(s)")


@pytest.mark.parametrize("weights", [[1, 2, 3], [0, 0, 0], None])
@pytest.mark.parametrize("seed", range(4))
def test_on_independent_data_it_is_the_root_alone(seed, weights):
    source = cj.datasets.tree_source(tree={"": 0.5}, seed=seed)
    x, y = source.data
    if weights:
        y = x @ weights + np.random.default_rng(seed).normal(size=len(y))
    for state in (regress(cj.ctw(5), (x, y), side=source.symbols), regress(cj.forest(5), (x, y))):
        assert cj.explain(state).policy.suffixes == [""]


@pytest.mark.parametrize("combine", ["mixture", slow("addition")])
def test_a_forest_shows_the_tree_whose_contexts_matter(combine):
    found = cj.explain(regress(cj.forest(5, combine=combine), cj.datasets.tree_source().data))
    biases = [leaf.action[2] for leaf in found.policy.leaves]
    assert found.policy.member == 2
    assert min(biases) < -8 < 8 < max(biases)
    assert "from quantizer 2" in str(found).splitlines()[0]


@pytest.mark.parametrize(
    "learner",
    [
        cj.ctw(1, AXIS),
        slow(cj.forest(1)),
        cj.forest(1, None, "addition"),
        cj.mixture([cj.kt(), cj.ctw(1, AXIS)]),
    ],
    ids=repr,
)
def test_an_action_is_what_the_learner_plays(learner):
    """Both coordinates have the same signs, so a forest's two trees each play half of the move."""
    grads = np.tile([0.7, -0.3], 20)
    start = {"a": 5.0, "b": jnp.ones(1)}
    state = cj.run(learner, cj.losses.linear, start, {"a": grads, "b": grads[:, None] / 2}).state
    leaves = {leaf.suffix: leaf for leaf in cj.explain(state).policy.leaves}
    assert leaves["-"].action["b"].shape == (1,)
    assert_close(leaves["-"].action, learner.predict(state))


def test_many_symbols_are_written_oldest_first():
    symbols = np.tile([0, 1, 0, 2], 100)
    grads = np.where(symbols == 1, -1.0, 1.0)[:, None]
    found = cj.explain(play(cj.ctw(3, symbols=3), grads, side=symbols).state)
    assert [leaf.suffix for leaf in found.policy.leaves if leaf.action > 0 and leaf.visits > 1] == [
        (2, 0)
    ]
    assert (2, 0) in found.tree.suffixes


def test_actions_that_have_saturated_are_still_described(dtype):
    grads, state = np.tile(np.array([[1, 0, 0], [-1, 0, 0]], dtype), (30, 1)), None
    for _ in range(67):  # That is 4,000 rounds.
        state = play(TREE, grads, state=state).state
    assert cj.explain(state).policy.suffixes == ["+", "-"]


@pytest.mark.slow
def test_metro_has_contexts(data_dir):
    x, y = cj.datasets.metro(data_dir)
    state = cj.run(cj.forest(5), cj.losses.absolute, 0 * x[0], (x, y)).state
    assert len(cj.explain(state).policy.leaves) > 1


@pytest.mark.parametrize("common", [0, 10, 30, 100])
@pytest.mark.parametrize(("gap", "leaves"), [(2, 4), (0, 1)])
def test_a_common_part_neither_hides_nor_makes_contexts(common, gap, leaves):
    rng = np.random.default_rng(0)
    side = rng.integers(0, 4, (40_000, 1))
    data = np.ones(side.shape), common + gap * side[:, 0] + 0.3 * rng.normal(size=len(side))
    state = cj.run(cj.given_ctw([4]), cj.losses.absolute, np.zeros(1), data, side=side).state
    assert len(cj.explain(state).policy.leaves) == leaves
