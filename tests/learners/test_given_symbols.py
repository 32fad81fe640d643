"""Symbols that come from the data, as `side`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, assert_close, assert_same, gradients, play, slow

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
SIDES = RNG.random((60, 3)) < 0.5
# The last symbol of the second side tells the sign of the next gradient.
GRADS = np.abs(gradients()) * np.where(np.roll(SIDES[:, 1:2], 1), 1, -1)
FOREST = cj.forest(2, sides=3)


@pytest.mark.parametrize(
    ("combine", "symbols"), [("mixture", 2), slow("mixture", 3), slow("addition", 2)]
)
def test_a_forest_plays_what_its_trees_would_in_a_list(combine, symbols):
    forest = cj.forest(2, combine=combine, symbols=symbols, sides=3)
    listed = getattr(cj, combine)([cj.ctw(2, symbols=symbols)] * 3)
    sides = np.random.default_rng(1).integers(symbols, size=(60, 3))
    expected = play(listed, GRADS, side=tuple(sides.T)).actions
    assert_close(play(forest, GRADS, side=sides).actions, expected)
    assert_close(play(forest, GRADS, side=tuple(sides.T)).actions, expected)


@pytest.mark.slow
def test_it_has_that_mixtures_regret_bound():
    states, points = cj.context_states(cj.markov(1), GRADS, SIDES[:, 1]), np.eye(3)[:2]
    result = play(FOREST, GRADS, side=SIDES, grads=True)
    regret, bound = cj.regret_and_bound(FOREST, result, points, states, side=SIDES)
    listed = cj.mixture([cj.ctw(2)] * 3)
    assert bound == pytest.approx(cj.regret_bound(listed, GRADS, points, states, side=(*SIDES.T,)))
    assert regret < bound


@pytest.mark.slow
def test_a_scan_can_log_the_weights_under_vmap():
    def weights(sides):
        def step(state, now):
            state = FOREST.update(state, *now)
            return state, cj.mixture_weights(state)

        return jax.lax.scan(step, FOREST.init(jnp.zeros(3)), (GRADS, sides))

    states, logged = jax.vmap(weights)(np.stack([SIDES, np.roll(SIDES, 1, axis=1)]))
    assert logged[0, -1, 1] > 0.99 < logged[1, -1, 2]
    assert_close(cj.mixture_weights(states), logged[:, -1])
    found = cj.explain(jax.tree.map(lambda leaf: leaf[0], states))
    assert_close(found.weights, logged[0, -1])
    assert found.names[1] == "side 1"


def test_it_prints_as_its_call_and_is_stored_apart_from_other_forests(tmp_path):
    assert repr(FOREST) == "forest(2, sides=3)"
    cj.save(tmp_path / "file", state := play(FOREST, GRADS, side=SIDES).state)
    assert_same(cj.load(tmp_path / "file", FOREST.init(np.zeros(3))), state)
    with pytest.raises(cj.CheckpointError, match="over 3 sides"):
        cj.load(tmp_path / "file", cj.forest(2).init(np.zeros(3)))


@pytest.mark.parametrize("dtype", [int, slow(float), slow(np.uint8)])
def test_zero_is_false(dtype):
    for learner, side in [(cj.ctw(2), SIDES[:, 1]), (FOREST, SIDES)]:
        assert_same(play(learner, GRADS, side=side.astype(dtype)), play(learner, GRADS, side=side))


def test_a_quantizer_that_gives_no_symbol_still_skips_the_round():
    forest = cj.forest(1, [AXIS, lambda grad: jnp.log(grad[0] + 2) * jnp.nan])
    with warnings.catch_warnings(action="ignore"):
        assert play(forest, GRADS).state.bad_sides == 60


@pytest.mark.parametrize(
    "learner", [cj.forest(1), cj.ctw(1, AXIS), cj.normalized(cj.kt())], ids=repr
)
def test_a_side_that_nothing_reads_draws_a_warning_in_your_own_scan(learner):
    def step(state, now):
        return learner.update(state, *now), None

    with pytest.warns(cj.BadInputWarning, match="side is ignored"):
        jax.eval_shape(lambda: jax.lax.scan(step, learner.init(jnp.zeros(3)), (GRADS, SIDES)))
