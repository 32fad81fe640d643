"""What every learner must do."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import (
    LEARNERS,
    all_finite,
    assert_close,
    assert_same,
    gradients,
    play,
    regression,
    side_for,
)

ROUNDS = 60
GRADS = gradients(ROUNDS)


def only(*names):
    return pytest.mark.parametrize("learner", names, indirect=True)


# What the base class does for every learner needs only a few.
a_few = only("ctw", "dfeg-side", "own")
# A context is a whole number, which has no derivative, so one for each kind of learner will do.
each_kind = only(
    *"kt-auto ctw mixture forest-addition ogd dfeg-side adanormal tree_addition".split(),
    *"normalized given_ctw-side forest-memory".split(),
)


@pytest.fixture(params=LEARNERS, scope="module")
def learner(request):
    yield LEARNERS[request.param]
    jax.clear_caches()


@pytest.fixture
def side(learner):
    return side_for(learner, ROUNDS)


def part(side, rounds):
    return jax.tree.map(operator.itemgetter(rounds), side)


@pytest.mark.usefixtures("x64")
def test_run_and_a_python_loop_agree(learner, side):
    result, state = play(learner, GRADS, side=side), learner.init(np.zeros(3))
    actions = []
    for t in range(ROUNDS):
        actions.append(learner.predict(state, part(side, t)))
        state = learner.update(state, GRADS[t], part(side, t))
    assert np.abs(result.actions).max() > 1e-3
    assert_close((state, np.array(actions)), (result.state, result.actions), 1e-10)


@a_few
def test_run_and_a_users_scan_agree(learner, side, dtype):
    def step(state, now):
        return learner.update(state, *now), learner.predict(state, now[1])

    grads = GRADS.astype(dtype)
    result, state = play(learner, grads, side=side), learner.init(np.zeros(3, dtype))
    scanned = jax.jit(lambda state: jax.lax.scan(step, state, (grads, side)))(state)
    assert result.actions.dtype == dtype
    assert_close(scanned, (result.state, result.actions), 1e-4 if dtype == "float32" else 1e-10)


@pytest.mark.usefixtures("x64")
def test_float32_stays_float32_under_strict_promotion(learner, side):
    expected = play(learner, GRADS, side=side).actions
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = play(learner, GRADS.astype("float32"), side=side)
    assert all(leaf.dtype.itemsize == 4 for leaf in jax.tree.leaves(result))
    assert_close(result.actions, expected, 1e-3)


def test_vmap_over_series(learner, side):
    series = np.stack([GRADS, gradients(ROUNDS, seed=1)])
    batch = jax.device_get(jax.vmap(lambda grads: play(learner, grads, side=side))(series))
    for i, grads in enumerate(series):
        assert_close(part(batch, i), play(learner, grads, side=side))


@a_few
def test_a_pytree_is_a_vector_and_the_start_is_an_offset(learner, side):
    params = {"a": 1.0, "b": (jnp.full((1, 2), -2.0), jnp.zeros(0))}
    grads = {"a": GRADS[:, 0], "b": (GRADS[:, None, 1:], GRADS[:, :0])}
    actions = cj.run(learner, cj.losses.linear, params, grads, side=side, actions=True).actions
    flat = np.column_stack([actions["a"] - 1, actions["b"][0][:, 0] + 2])
    assert_close(flat, play(learner, GRADS, side=side).actions)


def test_a_checkpoint_holds_the_whole_state(learner, side, tmp_path):
    state = play(learner, GRADS, side=side).state
    cj.save(tmp_path / "file", state)
    assert_same(cj.load(tmp_path / "file", learner.init(jnp.ones(3))), state)


@a_few
def test_two_halves_equal_the_whole(learner, side):
    whole = play(learner, GRADS, side=side)
    first = play(learner, GRADS[:30], side=part(side, slice(30)))
    second = play(learner, GRADS[30:], side=part(side, slice(30, None)), state=first.state)
    assert_same((second.state, second.actions), (whole.state, whole.actions[30:]))


def test_an_action_depends_only_on_earlier_gradients(learner, side):
    changed = np.concatenate([GRADS[:40], -GRADS[40:]])
    a, b = (play(learner, grads, side=side).actions for grads in (GRADS, changed))
    assert_same(a[:41], b[:41])
    assert not np.allclose(a[41:], b[41:])


@a_few
def test_no_data_leaves_the_state_unchanged(learner, side):
    state = play(learner, GRADS, side=side).state
    result = play(learner, GRADS[:0], side=part(side, slice(0)), state=state)
    assert result.losses.shape == (0,)
    assert_same(result.state, state)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_gradient_that_is_not_finite_is_skipped_and_counted(learner, side, value):
    state = play(learner, GRADS, side=side).state
    after = learner.update(state, jnp.array([-0.1, value, 0.2]), part(side, 0))
    assert_same(after, state.replace(skipped=jnp.int32(1)))


def test_a_huge_gradient_is_clipped_and_a_tiny_one_harmless(learner, side):
    grads = GRADS.copy()
    grads[20] *= 1e30
    grads[[0, 30]] *= 1e-30
    with pytest.warns(cj.BadInputWarning, match="clipped 1 gradients.*max_grad_norm"):
        result = play(learner, grads, side=side)
    assert all_finite((result.state, result.actions))
    assert (result.state.clipped, result.state.skipped) == (1, 0)


def test_actions_stay_finite_when_wealth_does_not(learner, side):
    grads, state = np.tile([0.6, 0.8, 0.0], (ROUNDS, 1)), None
    for _ in range(84):  # That is 5,000 rounds, in the program that the other tests have compiled.
        result = play(learner, grads, side=side, state=state)
        state = result.state
        assert all_finite(result)
    assert result.actions[-1, 0] < -1


def test_a_fresh_state_can_be_donated(learner):
    """That fails if two of its arrays, or one of them and the parameters, share their memory."""
    params = jnp.zeros(3)
    step = jax.jit(
        lambda carry: jax.tree.map(jnp.ones_like, carry), donate_argnums=0, keep_unused=True
    )
    assert all_finite(step((params, learner.init(params))))


@pytest.mark.usefixtures("x64")
@each_kind
def test_grad_through_run_matches_differences(learner, side):
    x, y = regression(ROUNDS)

    def total(scale):
        data = 0.5 * x, scale * y / 20
        return cj.run(learner, cj.losses.squared, jnp.zeros(3), data, side=side).losses.sum()

    total_and_slope = jax.jit(jax.value_and_grad(total))
    difference = (total_and_slope(1 + 1e-6)[0] - total_and_slope(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(total_and_slope(1.0)[1], difference, rtol=1e-5)
