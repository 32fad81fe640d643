import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.learners.kt import Coins

from helpers import AXIS, all_finite, play, slow

pytestmark = pytest.mark.usefixtures("x64")


def bet(learner, state):
    return learner.strategy.bet(state.memory.strategy, None)


def aged(state, times):
    """The state as if each node had seen its coins so many times over. That is a power of two."""

    def repeated(node):
        return jax.tree.map(lambda leaf: times * leaf, node) if isinstance(node, Coins) else node

    return jax.tree.map(repeated, state, is_leaf=lambda node: isinstance(node, Coins))


@pytest.mark.slow
@pytest.mark.long_loop
@pytest.mark.parametrize(
    "learner",
    [cj.kt(), cj.ctw(2, AXIS), cj.forest(1)],
    ids=lambda learner: learner.name,
)
def test_float32_follows_float64_past_two_to_the_24(learner):
    """The coins' mean changes at 2**24 rounds, where a plain sum in float32 stops moving."""
    rng, rounds = np.random.default_rng(0), 2**19
    block = rng.uniform(-0.6, 0.6, (rounds, 2)).astype("float32") + np.float32([0.05, 0.1])
    block[1:, 1] -= np.float32(0.002) * np.sign(block[:-1, 0])  # so slight that betas stay in play
    bets = {}
    for dtype in ("float32", "float64"):
        old = aged(play(learner, block.astype(dtype)).state, 2**5)
        state = play(learner, -block.astype(dtype), state=old).state
        bets[dtype] = np.array([bet(learner, old), bet(learner, state)])
        one_more = learner.update(state, block[0].astype(dtype))
        assert one_more.counts.max() == 2**24 + rounds + 1
    error = np.linalg.norm(bets["float32"] - bets["float64"], axis=1)
    assert (error < 1e-3 * np.linalg.norm(bets["float64"], axis=1)).all()


@pytest.mark.slow
@pytest.mark.long_loop
@pytest.mark.parametrize(("dtype", "cap"), [("float32", 2.0**60), ("float64", 2.0**500)])
@pytest.mark.parametrize("pattern", [[1, 1], [1, -1]], ids=["identical", "alternating"])
def test_wealth_may_pass_the_float_range(dtype, cap, pattern):
    rounds = 1_000_000
    result = play(cj.ctw(2, AXIS), np.tile(np.array(pattern, dtype), rounds // 2))
    assert all_finite(result)
    # Doubling every round, less the few logarithms that learning the pattern costs.
    for value in (cj.log_wealth(result.state), cj.log_potential(result.state)):
        assert 5 < rounds * math.log(2) - float(value) < 20
    np.testing.assert_allclose(np.abs(result.actions[-1]), cap, rtol=1e-4)


def test_a_loss_after_a_bet_that_rounds_to_everything_is_survived():
    learner = cj.kt()
    state = aged(learner.update(learner.init(np.float32(0)), np.float32(1)), 2**25)
    assert bet(learner, state) == -1
    assert all_finite(learner.update(state, np.float32(-1)))


@pytest.mark.parametrize("dtype", ["float32", slow("float64")])
def test_a_ruined_learner_recovers(dtype):
    learner = cj.kt(cj.markov(8, AXIS))

    def spite(state, _):
        return learner.update(state, jnp.where(bet(learner, state)[0] > 0, 1.0, -1.0)), None

    ruined, _ = jax.lax.scan(spite, learner.init(np.zeros((), dtype)), length=20_000)
    assert cj.log_wealth(ruined) < math.log(1e-60)
    assert play(learner, -np.ones(3000, dtype), state=ruined).actions[-1] > 1


def test_an_initial_wealth_below_the_float32_range_grows():
    assert play(cj.kt(init_wealth=1e-60), -np.ones(300, "float32")).actions[-1] > 1
