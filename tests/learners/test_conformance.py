"""What every learner must do.

Each learner goes through one program, which is `play` on 60 rounds in float64. The tests that need
another run on three learners, and the slow ones take the other learners through those that matter.
"""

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
    slow_but_for,
    state_after,
)

pytestmark = pytest.mark.usefixtures("x64")
ROUNDS = 60
GRADS = gradients(ROUNDS)
THREE = "ctw", "dfeg-side", "own"
# A context is a whole number, which has no derivative, so one for each kind of learner will do.
KINDS = """kt-auto ctw mixture forest-addition ogd dfeg-side adanormal tree_addition normalized
given_ctw-side forest-memory own""".split()


def only(names):
    return pytest.mark.parametrize("learner", names, indirect=True)


three = only(THREE)
three_and_slowly_all = only(slow_but_for(LEARNERS, *THREE))
three_and_slowly_each_kind = only(slow_but_for(KINDS, *THREE))


@pytest.fixture(params=LEARNERS)
def learner(request):
    return LEARNERS[request.param]


@pytest.fixture
def side(learner):
    return side_for(learner, ROUNDS)


def part(side, rounds):
    return jax.tree.map(operator.itemgetter(rounds), side)


def test_a_checkpoint_holds_the_whole_state(learner, side, tmp_path):
    state = play(learner, GRADS, side=side).state
    cj.save(tmp_path / "file", state)
    assert_same(cj.load(tmp_path / "file", learner.init(np.ones(3))), state)


def test_an_action_depends_only_on_earlier_gradients(learner, side):
    changed = np.concatenate([GRADS[:40], -GRADS[40:]])
    a, b = (np.asarray(play(learner, grads, side=side).actions) for grads in (GRADS, changed))
    assert_same(a[:41], b[:41])
    assert not np.allclose(a[41:], b[41:])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_gradient_that_is_not_finite_is_skipped_and_counted(learner, side, value):
    state = play(learner, GRADS, side=side).state
    spoiled = np.tile([-0.1, value, 0.2], (ROUNDS, 1))
    with pytest.warns(cj.BadInputWarning, match=f"skipped {ROUNDS} rounds"):
        after = play(learner, spoiled, side=side, state=state).state
    assert_same(after, state.replace(skipped=np.int32(ROUNDS)))


def test_a_huge_gradient_is_clipped_and_a_tiny_one_harmless(learner, side):
    check_extremes(learner, side, GRADS, 1e300)
    check_extremes(learner, side, GRADS, 1e30)


def check_extremes(learner, side, grads, size, play=play):
    grads = grads.copy()
    grads[20] *= size
    grads[[0, 30]] /= size
    with pytest.warns(cj.BadInputWarning, match="clipped 1 gradients.*max_grad_norm"):
        result = play(learner, grads, side=side)
    assert all_finite((result.state, result.actions))
    assert (result.state.clipped, result.state.skipped) == (1, 0)


def test_actions_stay_finite_when_wealth_does_not(learner, side):
    check_saturation(learner, side, "float64")


def check_saturation(learner, side, dtype, play=play):
    grads, state = np.tile(np.array([0.6, 0.8, 0.0], dtype), (ROUNDS, 1)), None
    for _ in range(84):  # That is 5,000 rounds.
        result = play(learner, grads, side=side, state=state)
        state = result.state
        assert all_finite(result)
    assert np.asarray(result.actions)[-1, 0] < -1


def test_a_fresh_state_shares_no_memory(learner):
    """Otherwise it could not be donated beside the parameters."""
    params = jnp.zeros(3)
    arrays = [leaf for leaf in jax.tree.leaves((params, learner.init(params))) if leaf.size]
    assert len({array.unsafe_buffer_pointer() for array in arrays}) == len(arrays)


@three
def test_a_fresh_state_can_be_donated(learner):
    params = jnp.zeros(3)
    step = jax.jit(
        lambda carry: jax.tree.map(jnp.ones_like, carry), donate_argnums=0, keep_unused=True
    )
    assert all_finite(step((params, learner.init(params))))


@three_and_slowly_all
def test_run_and_a_python_loop_agree(learner, side):
    result, state = play(learner, GRADS, side=side), learner.init(np.zeros(3))
    actions = []
    for t in range(ROUNDS):
        actions.append(learner.predict(state, part(side, t)))
        state = learner.update(state, GRADS[t], part(side, t))
    assert np.abs(result.actions).max() > 1e-3
    assert_close((state, np.array(actions)), (result.state, result.actions), 1e-10)
    after = learner.update(state, np.array([-0.1, np.nan, 0.2]), part(side, 0))
    assert_same(after, state.replace(skipped=np.int32(1)))


def play_strictly(*arguments, **options):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return play(*arguments, **options)


@three_and_slowly_all
def test_float32_stays_float32_and_finite_under_strict_promotion(learner, side):
    result = play_strictly(learner, np.float32(GRADS), side=side)
    assert all(leaf.dtype.itemsize == 4 for leaf in jax.tree.leaves(result))
    assert_close(result.actions, play(learner, GRADS, side=side).actions, 1e-3)
    check_extremes(learner, side, np.float32(GRADS), 1e30, play_strictly)
    check_saturation(learner, side, "float32", play_strictly)


@three_and_slowly_each_kind
def test_vmap_over_series(learner, side):
    series = np.stack([GRADS, gradients(ROUNDS, seed=1)])
    batch = jax.device_get(jax.vmap(lambda grads: play(learner, grads, side=side))(series))
    for i, grads in enumerate(series):
        assert_close(part(batch, i), play(learner, grads, side=side))


@three
def test_run_and_a_users_scan_agree(learner, side):
    def step(state, now):
        return learner.update(state, *now), learner.predict(state, now[1])

    result, state = play(learner, GRADS, side=side), learner.init(np.zeros(3))
    scanned = jax.lax.scan(step, state, (GRADS, side))
    assert_close(scanned, (result.state, result.actions), 1e-10)


@three
def test_a_pytree_is_a_vector_and_the_start_is_an_offset(learner, side):
    params = {"a": 1.0, "b": (np.full((1, 2), -2.0), np.zeros(0))}
    grads = {"a": GRADS[:, 0], "b": (GRADS[:, None, 1:], GRADS[:, :0])}
    result = cj.run(learner, cj.losses.linear, params, grads, side=side, actions=True)
    actions = jax.device_get(result.actions)
    flat = np.column_stack([actions["a"] - 1, actions["b"][0][:, 0] + 2])
    assert_close(flat, play(learner, GRADS, side=side).actions)


def test_two_halves_equal_the_whole(learner, side):
    first = state_after(learner, GRADS[:30], part(side, slice(30)))
    second = state_after(learner, GRADS[30:], part(side, slice(30, None)), first)
    assert_same(second, play(learner, GRADS, side=side).state)


@three
def test_no_data_leaves_the_state_unchanged(learner, side):
    state = play(learner, GRADS, side=side).state
    result = play(learner, GRADS[:0], side=part(side, slice(0)), state=state)
    assert result.losses.shape == (0,)
    assert_same(result.state, state)


@three_and_slowly_each_kind
def test_grad_through_run_matches_differences(learner, side):
    x, y = regression(ROUNDS)

    def total(scale):
        data = 0.5 * x, scale * y / 20
        return cj.run(learner, cj.losses.squared, jnp.zeros(3), data, side=side).losses.sum()

    total_and_slope = jax.jit(jax.value_and_grad(total))
    difference = (total_and_slope(1 + 1e-6)[0] - total_and_slope(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(total_and_slope(1.0)[1], difference, rtol=1e-5)
