"""Learners with a `memory`."""

import jax
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, assert_close, gradients, play, slow, slow_but_for

RNG, JUMP, ROUNDS = np.random.default_rng(0), 200_000, 203_000
X = np.column_stack([RNG.uniform(-1, 1, (ROUNDS, 2)), np.ones(ROUNDS)]) / 3**0.5
NOISE = RNG.normal(size=ROUNDS)
LEARNERS = {
    "kt": cj.kt(memory=1000),
    "forest": cj.forest(3, memory=1000),
    "normalized": cj.normalized(cj.forest(3, memory=1000)),
}


@pytest.mark.parametrize("name", slow_but_for(LEARNERS, "kt"))
@pytest.mark.parametrize("weights", [[1.0, -2.0, 0.5], [0.0, 0.0, 0.0]], ids=["away", "at start"])
def test_a_late_jump_is_followed_within_the_memory(name, weights):
    y = X @ weights + NOISE + 20 * (np.arange(ROUNDS) >= JUMP)
    errors = np.asarray(cj.run(LEARNERS[name], cj.losses.absolute, np.zeros(3), (X, y)).losses)
    least = np.abs(NOISE).mean()
    assert errors[1000:JUMP].mean() < 1.05 * least
    assert errors[JUMP + 950 : JUMP + 1000].mean() < 2 * least


@pytest.mark.parametrize("memory", [100, 1000])
@pytest.mark.parametrize("level", [10, 10_000])
@pytest.mark.parametrize(
    "make",
    [
        lambda memory: cj.kt(memory=memory),
        slow(lambda memory: cj.normalized(cj.forest(2, memory=memory))),
        slow(lambda memory: cj.addition([cj.kt(memory=memory), cj.ogd(1e-3)])),
    ],
    ids=["kt", "normalized", "addition"],
)
def test_at_a_steady_level_the_action_is_not_pulled_toward_the_start(make, level, memory):
    data = np.ones(40_000), level + NOISE[:40_000]
    actions = cj.run(make(memory), cj.losses.absolute, 0.0, data, actions=True).actions[20_000:]
    assert actions.mean() == pytest.approx(level, rel=0.005)
    assert np.abs(actions - level).mean() < 0.5  # The noise itself has 0.8.


def test_sums_and_counts_fade_by_one_over_the_memory():
    grads, weights = gradients(), 0.9 ** np.arange(60)[::-1]
    state = play(cj.ctw(2, AXIS, memory=10), grads).state
    assert_close(state.sums[1], -weights @ grads)
    assert state.counts[1] == int(weights.sum())


@pytest.mark.slow
def test_a_long_memory_is_the_papers_learner_and_may_be_traced():
    def actions(memory):
        return play(cj.given_ctw([2], memory=memory), gradients(), side=np.arange(60) % 2).actions

    short, long = jax.vmap(actions)(np.array([5, 1e9]))
    assert_close(long, actions(None))
    assert not np.allclose(short, long, rtol=0.1)


@pytest.mark.parametrize(
    "learner",
    [cj.kt(memory=9), cj.forest(1, memory=9), cj.mixture([cj.kt(), cj.ctw(1, AXIS, memory=9)])],
    ids=repr,
)
def test_no_regret_bound_is_claimed(learner):
    with pytest.raises(TypeError, match="has a memory and forgets"):
        cj.regret_bound(learner, gradients(), np.zeros(3))


@pytest.mark.parametrize("memory", [0, 0.99, -1, np.nan, "long"])
def test_a_memory_is_a_number_of_rounds(memory):
    with pytest.raises((TypeError, ValueError), match="memory"):
        cj.kt(memory=memory)
