"""The learners against enumeration, and against the paper's listings written out plainly."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import (
    AXIS,
    all_trees,
    assert_close,
    assert_same,
    brute_force,
    gradients,
    play,
    slow,
    state_after,
)

pytestmark = pytest.mark.usefixtures("x64")
GRADS = gradients()


@pytest.mark.parametrize("depth", range(4))
def test_ctw_is_the_mixture_over_all_suffix_trees(depth):
    actions, weights = brute_force(all_trees(depth), GRADS)
    result = play(cj.ctw(depth, AXIS), GRADS)
    assert_close(result.actions, actions, 1e-10)
    assert_close(cj.log_potential(result.state), np.log(weights.sum()), 1e-10)
    assert_close(cj.log_wealth(result.state), np.log(1 - result.losses.sum()), 1e-10)


@pytest.mark.parametrize(
    "suffixes", [["+", "+-", "--"], ["1", "10", "00"], [(1,), (1, -1), (-1, -1)]]
)
def test_kt_on_a_suffix_tree_is_the_product_potential(suffixes):
    actions, _ = brute_force([(["+", "+-", "--"], 1.0)], GRADS)
    assert_close(play(cj.kt(cj.suffix_tree(suffixes, AXIS)), GRADS).actions, actions, 1e-10)


def test_a_nested_mixture_of_unlike_learners():
    markov = cj.kt(cj.markov(2, AXIS))
    learner = cj.mixture([cj.mixture([cj.kt(), markov], [1, 3]), cj.ctw(1, AXIS)], [0.8, 0.2])
    trees = [([""], 0.2), (["++", "+-", "-+", "--"], 0.6), ([""], 0.1), (["+", "-"], 0.1)]
    assert_close(play(learner, GRADS).actions, brute_force(trees, GRADS)[0], 1e-10)


@pytest.mark.parametrize("combine", ["mixture", slow("addition")])
@pytest.mark.parametrize("form", ["none", slow("matrix"), slow("list")])
def test_a_forest_is_its_trees_combined(form, combine):
    quantizers = [cj.axis_quantizer(i) for i in range(3)]
    expected = play(getattr(cj, combine)([cj.ctw(2, q) for q in quantizers]), GRADS).actions
    given = {"none": None, "matrix": np.eye(3), "list": quantizers}[form]
    assert_close(play(cj.forest(2, given, combine), GRADS).actions, expected, 1e-10)


def test_addition_adds_moves_and_not_starting_points():
    members = [cj.kt(), cj.ogd(0.5, cj.markov(1, AXIS))]
    added = cj.run(cj.addition(members), cj.losses.linear, np.ones(3), GRADS, actions=True)
    assert_close(added.actions, 1 + sum(play(m, GRADS).actions for m in members), 1e-12)


def test_tree_addition_is_the_addition_of_every_markov_order():
    orders = cj.addition([cj.ogd(0.5, cj.markov(depth, AXIS)) for depth in range(3)])
    actions = play(cj.tree_addition(cj.ogd(0.5), 2, AXIS), GRADS).actions
    assert_close(actions, play(orders, GRADS).actions, 1e-12)


def test_symbols_may_come_from_a_callable_or_from_side():
    expected = play(cj.ctw(2, AXIS), GRADS).actions
    assert_same(play(cj.ctw(2, lambda grad: grad[0] >= 0), GRADS).actions, expected)
    assert_close(play(cj.ctw(2), GRADS, side=np.sign(GRADS[:, 0])).actions, expected, 1e-12)


def test_members_of_a_mixture_may_each_have_their_own_side():
    symbols, states = np.sign(GRADS[:, 0]), cj.context_states(cj.markov(2, AXIS), GRADS)
    told = play(cj.mixture([cj.ctw(1), cj.kt(cj.given(4))]), GRADS, side=(symbols, states))
    trees = [([""], 0.25), (["+", "-"], 0.25), (["++", "+-", "-+", "--"], 0.5)]
    assert_close(told.actions, brute_force(trees, GRADS)[0], 1e-12)


def test_foresight_makes_noise_profitable():
    grads = np.outer(np.random.default_rng(0).choice([-1.0, 1.0], 60), [1, 0, 0])
    assert cj.log_wealth(play(cj.kt(cj.given(2)), grads, side=grads[:, 0] > 0).state) > 30
    assert cj.log_wealth(play(cj.kt(), grads).state) < 1


def test_the_state_offers_the_tree_by_name():
    state = state_after(cj.ctw(1, AXIS), np.outer([0.0, -0.5, 0.25], [1, 0, 0]))  # symbols +, -, +
    assert state.counts.tolist() == [0, 3, 2, 1]
    assert state.sums[:, 0].tolist() == [0, 0.25, 0.5, -0.25]
    assert state.log_betas[1] != 0
    with pytest.raises(AttributeError, match="no single table of log_betas"):
        _ = cj.kt().init(np.zeros(3)).log_betas


def test_dfeg_takes_each_instances_norm():
    x, y = 3 * GRADS, GRADS[:, 1]
    theta, h, expected = np.zeros(3), 0.5, []
    for row, target in zip(x, y, strict=True):
        size, length = np.linalg.norm(row), np.linalg.norm(theta)
        h += 2**2 * max(size, size**2)
        expected.append(theta / h**1.5 / (length or 1) * math.exp(length / (0.9 * h**0.5)))
        theta = theta - math.copysign(1, expected[-1] @ row - target) * row
    learner = cj.dfeg(lipschitz=2, delta=0.5, a=0.9)
    result = cj.run(learner, cj.losses.absolute, np.zeros(3), (x, y), actions=True)
    np.testing.assert_allclose(result.actions, expected, rtol=1e-10)


def test_adanormal_counts_each_states_own_visits():
    states, expected = np.arange(len(GRADS)) % 3, []
    for i, state in enumerate(states):
        own = GRADS[:i][states[:i] == state]
        theta, t = -own.sum(axis=0), len(own) + 1
        x = np.linalg.norm(theta)
        rise = math.exp((x + 2) ** 2 / (2 * 10 * t)) - math.exp((x - 2) ** 2 / (2 * 10 * t))
        expected.append(0.5 * theta / (x or 1) / (2 * 2 * math.log(t + 1) ** 2) * rise)
    learner = cj.adanormal(cj.given(3), lipschitz=2, a=10, epsilon=0.5)
    np.testing.assert_allclose(play(learner, GRADS, side=states).actions, expected, rtol=1e-10)


BETTORS = [
    slow(cj.kt(init_wealth=0.1)),
    slow(cj.kt(cj.markov(2, AXIS), 0.1)),
    cj.ctw(3, AXIS, 0.1),
    slow(cj.forest(2, init_wealth=0.1)),
    slow(cj.mixture([cj.kt(), cj.ctw(2, AXIS)], [1, 9], 0.1)),
    slow(cj.ctw(2, AXIS, 0.1, max_grad_norm="auto")),
]


@pytest.mark.parametrize("learner", BETTORS, ids=lambda learner: learner.name)
def test_wealth_is_never_below_the_potential(learner):
    """A round's gradient is noise, plus a pull towards the action, which makes the bet lose."""

    def slack(noise, spite):
        def step(state, push):
            action = learner.predict(state)
            grad = push + spite * action / (jnp.linalg.norm(action) + 1e-300)
            state = learner.update(state, grad / jnp.maximum(1, jnp.linalg.norm(grad)))
            return state, cj.log_wealth(state) - math.log(0.1) - cj.log_potential(state)

        return jax.lax.scan(step, learner.init(jnp.zeros(3)), noise)[1]

    rng = np.random.default_rng(0)
    noise = rng.normal(size=(64, 300, 3)) * rng.choice([1e-3, 0.3, 10], (64, 1, 1))
    noise[:24, :, 1:] = 0  # on a line, the bound is tight for coins of size 1
    slacks = jax.jit(jax.vmap(slack))(noise, rng.choice([-5, 0, 0.5, 5], 64))
    assert slacks.min() > -1e-9
    assert slacks[:, -1].max() > 0.1


def test_a_python_loop_keeps_each_precision_and_survives_use_under_jit():
    learner = cj.ogd(0.1)

    def action(dtype):
        return learner.predict(learner.update(learner.init(np.zeros((), dtype)), dtype(1)))

    with jax.enable_x64(False):
        state = learner.init(0.0)
        step = jax.jit(lambda grad: learner.predict(learner.update(state, grad)))
        assert step(1.0) == action(np.float32) == np.float32(-0.1)
    with jax.enable_x64():
        assert action(np.float64) == -0.1
