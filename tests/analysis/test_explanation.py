import jax
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, all_trees, brute_force, play, slow, state_after

SOURCE = cj.datasets.tree_source(5000)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(4))
def test_the_tree_and_its_posteriors_match_enumeration(seed):
    grads, trees = cj.datasets.tree_source(50, seed=seed).gradients, all_trees(3)
    _, weights = brute_force(trees, grads)
    posterior = {
        frozenset(tree): w for (tree, _), w in zip(trees, weights / weights.sum(), strict=True)
    }
    found = cj.explain(state_after(cj.ctw(3, AXIS), grads)).tree
    assert found.posterior == pytest.approx(max(posterior.values()))
    assert found.posterior == pytest.approx(posterior[frozenset(found.suffixes)])
    for leaf in found.leaves:
        having = sum(p for tree, p in posterior.items() if leaf.suffix in tree)
        assert leaf.posterior == pytest.approx(having)


@pytest.mark.parametrize("combine", ["mixture", slow("addition")])
def test_a_forest_finds_the_sources_quantizer_and_tree(combine):
    state = play(cj.forest(6, combine=combine), SOURCE.gradients).state
    found = cj.explain(state)
    assert found.weights[0] > 0.99
    assert sorted(found.tree.suffixes) == sorted(SOURCE.tree)
    assert sum(leaf.visits for leaf in found.tree.leaves) == 5000
    for leaf in found.tree.leaves:
        assert leaf.bet[0] == pytest.approx(1 - 2 * SOURCE.tree[leaf.suffix], abs=0.1)
        assert f"{leaf.visits:,}" in str(found)
    assert "1.000  quantizer 0" in str(found)


def test_the_picture_names_every_leaf(tmp_path):
    found = cj.explain(play(cj.forest(6), SOURCE.gradients).state, names="xyz")
    figure = cj.plot_explanation(found)
    figure.savefig(tmp_path / "tree.png")
    labels = [text.get_text().split(":")[0].strip() for text in figure.axes[1].texts]
    assert set(SOURCE.tree) <= set(labels)


def test_a_mixture_of_markov_orders_prefers_the_true_one():
    orders = cj.mixture([cj.kt(cj.markov(depth, AXIS)) for depth in range(6)])
    found = cj.explain(play(orders, SOURCE.gradients).state)
    assert (found.weights.argmax(), found.tree) == (3, None)
    assert len(cj.plot_explanation(found).axes) == 1


def test_a_fresh_state_has_only_its_root():
    for depth in (0, 3):
        assert cj.explain(cj.ctw(depth).init(0.0)).tree.suffixes == [""]


def test_states_with_nothing_to_explain():
    with pytest.raises(TypeError, match="no trees or members"):
        cj.explain(cj.kt().init(np.zeros(3)))
    with pytest.raises(ValueError, match="state is a batch"):
        cj.explain(jax.vmap(cj.ctw(1).init)(np.zeros(2)))


def test_members_are_named_by_what_they_are_and_not_by_their_first():
    found = cj.explain(cj.mixture([cj.forest(1), cj.ctw(1, AXIS)]).init(np.zeros(3)))
    assert found.names == ("member 0", "member 1")
    assert [tree is None for tree in found.trees] == [True, False]
