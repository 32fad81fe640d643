"""With no `max_grad_norm`, a bettor is the paper's in the unit ball, and learns units outside."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj

from helpers import AXIS, TREE, all_finite, assert_close, gradients, play, slow, slow_but_for

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped:ctw_jax.BadInputWarning")
ROUNDS = 20_000
RNG = np.random.default_rng(0)
Z = np.column_stack([RNG.normal(size=(ROUNDS, 2)), np.ones(ROUNDS)])
NOISE = RNG.normal(size=ROUNDS)
RAW = np.array([1e-3, 1e4, 1.0])
MAKERS = {
    "kt": cj.kt,
    "ctw": lambda **limit: cj.ctw(2, AXIS, **limit),
    "forest": lambda **limit: cj.forest(2, **limit),
    "mixture": lambda **limit: cj.mixture([cj.kt(), cj.ctw(1, AXIS)], **limit),
}
each = pytest.mark.parametrize("name", slow_but_for(MAKERS, "ctw"))


def losses(x, y, learner=TREE, loss=cj.losses.squared):
    return np.asarray(cj.run(learner, loss, np.zeros(3), (x, y)).losses)


def later(values):
    return values[..., ROUNDS // 2 :].mean(axis=-1)


@each
def test_in_the_unit_ball_it_is_the_papers_algorithm(name, x64):
    make, grads = MAKERS[name], gradients()
    grads[::2] /= np.linalg.norm(grads[::2], axis=1, keepdims=True)
    assert_close(play(make(), grads).actions, play(make(max_grad_norm=1), grads).actions, 1e-13)


@each
def test_raw_features_are_learned_to_the_noise(name):
    make = MAKERS[name]
    assert later(losses(Z * RAW, 100 * (Z.sum(axis=1) + NOISE), make())) < 1.1 * 100**2


def test_scaling_a_coordinate_only_scales_its_action(x64):
    scales, grads = np.array([2.0**-20, 1, 2.0**30]), 100 * gradients()
    assert_close(play(TREE, grads * scales).actions * scales, play(TREE, grads).actions, 1e-3)


def test_eager_calls_and_a_batch_that_is_partly_in_the_ball_agree_with_run(x64):
    grads = gradients()
    series = np.stack([grads, grads * RAW, np.concatenate([grads[:30], 5 * grads[30:]])])
    batch = jax.vmap(lambda own: play(TREE, own).actions)(series)
    for own, actions in zip(series, batch, strict=True):
        state = TREE.init(np.zeros(3))
        for grad in own[:-1]:
            state = TREE.update(state, grad)
        assert_close(actions, play(TREE, own).actions, 1e-9)
        assert_close(actions[-1], TREE.predict(state), 1e-9)


@pytest.mark.parametrize("calm", [1, 2, 5, 100, 2000])
def test_rows_that_leave_the_ball_late_are_learned(calm):
    x, y = Z * RAW, Z.sum(axis=1) + NOISE
    x[:calm], y[:calm] = Z[:calm] / 10, y[:calm] / 10
    assert later(losses(x, y)) < 1.1


@pytest.mark.parametrize("factor", [3.0, 1e12])
@pytest.mark.parametrize("row", [20, 5000])
def test_one_long_gradient_hardly_changes_a_run_in_the_ball(row, factor):
    x = Z / np.linalg.norm(Z, axis=1, keepdims=True)
    y = 10 * x.sum(axis=1) + NOISE
    clean = losses(x, y, loss=cj.losses.absolute)
    x[row] *= factor
    after = losses(x, y, loss=cj.losses.absolute)
    for rounds in (slice(row + 1, row + 500), slice(row + 1, None)):
        assert after[rounds].mean() < 1.1 * clean[rounds].mean()


@pytest.mark.parametrize("factor", [1e12, 1e-12])
@pytest.mark.parametrize("row", [0, 1, 2, 3, 5000])
def test_one_outlier_does_not_freeze_a_coordinate(row, factor):
    x = Z * RAW
    x[row, 1] *= factor
    assert later(losses(x, Z.sum(axis=1) + NOISE)) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.1, 0.01])
def test_a_rare_class_and_a_rare_feature_do_no_worse_than_the_base_rate(share):
    x = np.column_stack([Z[:, 0] * 100 + 500, NOISE > 2.5, Z[:, 2]])
    y = 2 * Z[:, 0] + np.random.default_rng(1).logistic(size=ROUNDS) + np.log(share) - 1 > 0
    base_rate = -np.log(np.where(y, y.mean(), 1 - y.mean()))
    assert later(losses(x, y, loss=cj.losses.logistic)) < 1.1 * later(base_rate)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_sure_classifier_of_a_rare_class_leaves_the_ball_and_does_not_run_away(seed):
    """While it was clipping, most of its gradients were next to 0, and a few were huge."""
    x = Z * [400, 1e4, 1] + np.array([800, 2e4, 0])
    y = 2 * Z[:, 0] + np.random.default_rng(seed).logistic(size=ROUNDS) > 5
    clipping = cj.run(cj.kt(max_grad_norm=1), cj.losses.logistic, np.zeros(3), (x, y))
    state = cj.kt().init(np.zeros(3)).restored(clipping.state)
    found = cj.run(cj.kt(), cj.losses.logistic, None, (x, y), state=state)
    assert found.losses.mean() < later(clipping.losses)


@pytest.mark.parametrize("size", [1e-30, 3e38])
def test_extreme_gradients_overflow_nothing(size):
    result = play(TREE, np.tile([size, 1e-37, 2.0], (60, 1)))
    assert all_finite((result.state, result.actions))
    assert (result.actions[-1] < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("tx", [cj.optimizer(), cj.as_optax(cj.kt())], ids=["optimizer", "kt"])
def test_optax_forms_are_indifferent_to_the_units_of_features(tx):
    """The bias is an array of its own, as in a Flax layer."""
    labels = Z.sum(axis=1) + NOISE > 0

    def step(carry, row):
        params, state = carry
        value, grad = jax.value_and_grad(cj.losses.logistic)(params, row)
        updates, state = tx.update(grad, state, params)
        return (optax.apply_updates(params, updates), state), value

    def trained(units):
        params = {"w": jnp.zeros(2), "b": jnp.zeros(())}
        rows = {"w": Z[:, :2] * units, "b": Z[:, 2]}, labels
        return later(jax.lax.scan(step, (params, tx.init(params)), rows)[1])

    found = jax.vmap(trained)(np.array([[1, 1], [1e4, 1e4], [1e-4, 1], [1e-4, 1e4], [30, 0.1]]))
    np.testing.assert_allclose(found, found[0], rtol=0.03)
    assert found[0] < 0.4  # The true model has 0.34, and the base rate 0.6.


@pytest.mark.parametrize(
    "learner",
    [
        TREE,
        slow(cj.forest(2, [AXIS] * 2, "addition")),
        cj.addition([cj.ctw(2, AXIS, 0.5, max_grad_norm=1e4), TREE]),
    ],
    ids=["ctw", "forest", "addition"],
)
def test_explain_gives_the_actions_in_the_parameters_units(learner, x64):
    state = play(learner, np.tile([RAW, -RAW], (30, 1))).state
    actions = {leaf.suffix: leaf.action for leaf in cj.explain(state).policy.leaves}
    np.testing.assert_allclose(actions["-"], learner.predict(state), rtol=0.05)


def test_a_mixture_of_normalized_members_is_normalized_as_a_whole():
    members = [cj.kt(), cj.ctw(1, AXIS)]
    found = cj.mixture([cj.normalized(member) for member in members], [1, 3])
    assert repr(found) == repr(cj.normalized(cj.mixture(members, [1, 3])))
    with pytest.raises(TypeError, match=r"write normalized\(mixture"):
        cj.mixture([cj.normalized(members[0]), members[1]])


def test_a_member_with_no_limit_agrees_with_one_of_1():
    assert "max_grad_norm=1.0" in repr(cj.mixture([cj.kt(), cj.kt(max_grad_norm=1)]))


def test_the_warning_of_a_normalized_learner_does_not_advise_normalized(x64):
    grads = gradients()
    grads[30] *= 1e9
    with pytest.warns(cj.BadInputWarning, match="check the data for outliers") as caught:
        play(cj.normalized(cj.ctw(1, AXIS)), grads)
    assert "normalized" not in str(caught[0].message).removeprefix("normalized(")


def test_a_state_that_was_made_with_a_limit_must_be_converted(x64):
    state, grad = play(cj.ctw(2, AXIS, max_grad_norm=1), gradients()).state, np.ones(3) / 2
    with pytest.raises(ValueError, match=r"restored\(state\)"):
        TREE.update(state, grad)
    converted = TREE.init(np.zeros(3)).restored(state)
    assert_close(converted, play(TREE, gradients()).state, 1e-6)
