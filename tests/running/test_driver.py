import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, TREE, assert_close, gradients, play, python, regression, slow

X, Y = regression(100)
ZEROS = np.zeros(3)


def fit(learner=TREE, data=(X, Y), loss=cj.losses.absolute, **options):
    return cj.run(learner, loss, ZEROS, data, **options)


def test_losses_actions_and_predictions_belong_to_the_same_round():
    result = fit(actions=True, predictions=True)
    assert_close(result.predictions, np.sum(result.actions * X, axis=1))
    assert_close(result.losses, np.abs(result.predictions - Y))
    assert fit().actions is None
    assert_close(fit(predictions=lambda w, _: w[0]).predictions, result.actions[:, 0])


def test_an_equal_learner_and_an_equal_loss_compile_once():
    chex.clear_trace_counter()
    predictor = chex.assert_max_traces(cj.losses.prediction, n=1)
    for axis, wealth, q in [(0, 1.0, 0.5), (1, 3, 0.9)]:
        learner = cj.ctw(2, cj.axis_quantizer(axis), wealth)
        fit(learner, loss=cj.losses.pinball(q), predictions=predictor)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        fit(cj.ctw(3, AXIS), predictions=predictor)


@pytest.mark.slow
def test_vmap_over_quantizers_and_wealths_and_over_stacked_learners():
    def total(direction, wealth):
        return fit(cj.ctw(2, cj.sign_quantizer(direction), wealth)).losses.sum()

    wealths = jnp.array([0.1, 2.0])
    learners = [cj.ctw(2, cj.axis_quantizer(i), w) for i in range(3) for w in wealths]
    expected = np.array([fit(learner).losses.sum() for learner in learners])
    nested = jax.jit(jax.vmap(jax.vmap(total, (None, 0)), (0, None)))(jnp.eye(3), wealths)
    assert_close(nested.ravel(), expected)
    stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *learners)
    assert_close(jax.vmap(fit)(stacked).losses.sum(axis=1), expected)


@pytest.mark.usefixtures("x64")  # Its program is another, and XLA may round that differently.
def test_a_progress_bar_changes_no_result(capsys):
    data = regression(10_000)
    shown = fit(cj.kt(), data, progress=True, predictions=True)
    assert "10000/10000" in capsys.readouterr().err
    assert_close(shown, fit(cj.kt(), data, predictions=True), 1e-6)


def test_under_a_transformation_a_progress_bar_is_left_out():
    def traced(progress):
        each = jax.vmap(lambda y: fit(data=(X, y), progress=progress))
        programs = jax.make_jaxpr(lambda: fit(progress=progress))(), jax.make_jaxpr(each)(Y[None])
        return [[equation.primitive for equation in program.eqns] for program in programs]

    assert traced(True) == traced(False)


def test_a_stream_equals_one_run_and_compiles_once():
    learner, side = cj.kt(cj.given(3)), np.arange(100) % 3
    chunks = (((X[i : i + 40], Y[i : i + 40]), side[i : i + 40]) for i in (0, 40, 100, 80))
    chex.clear_trace_counter()
    loss = chex.assert_max_traces(cj.losses.absolute, n=1)
    results = list(cj.stream(learner, loss, ZEROS, chunks))
    whole = fit(learner, side=side)
    assert_close(np.concatenate([result.losses for result in results]), whole.losses, 1e-6)
    assert_close(results[-1].state, whole.state, 1e-6)


def test_a_stream_lets_go_of_old_chunks():
    alive = []

    def chunks():
        for seed in range(8):
            chunk = gradients(seed=seed)
            alive.append(weakref.ref(chunk))
            yield chunk

    for _ in cj.stream(TREE, cj.losses.linear, ZEROS, chunks()):
        assert sum(chunk() is not None for chunk in alive) <= 2


@pytest.mark.parametrize(
    "loss",
    [cj.losses.absolute, slow(cj.losses.logistic), lambda w, example: jnp.abs(w[0] - example[1])],
)
def test_a_missing_target_is_skipped_with_a_warning(loss):
    with pytest.warns(cj.BadInputWarning, match="skipped 2 rounds .* NaN or inf: mend or drop"):
        state = fit(data=(X, np.r_[Y[:98], np.nan, np.nan]), loss=loss).state
    assert state.counts[1] == 98
    fit(state=state, loss=loss)  # warnings are errors here: it reports only its own rounds


def test_side_that_nothing_reads_is_reported(x64):
    with pytest.warns(cj.BadInputWarning, match="side is ignored"):
        play(TREE, gradients(), side=np.ones(60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": (X, Y[:9])}, r"data\[0\] has 100, data\[1\] has 9"),
        ({"learner": cj.ctw(1), "side": [1, -1]}, "side has 2"),
        ({"data": (X[:, :2], Y)}, r"x has shape \(2,\)"),
        ({"data": (X, X)}, "y must be one number a round"),
        ({"data": X}, "data must be a pair"),
        ({"data": (X, 1.0)}, "one entry a round"),
        ({"data": iter([(X, Y)])}, "use stream"),
        ({"loss": "absolute"}, "loss must be a function"),
        ({"learner": cj.kt}, "learner must be a learner"),
        ({"state": TREE.init(np.zeros(2))}, "params has shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


@pytest.mark.slow
def test_importing_changes_no_setting_and_needs_no_extra():
    python(
        "-c",
        "import os, sys, jax\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import ctw_jax\n"
        "assert before == (dict(jax.config.values), dict(os.environ))\n"
        "assert not {'pandas', 'matplotlib', 'pooch', 'tqdm'} & set(sys.modules)\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()",
    )


@pytest.mark.parametrize("progress", [False, slow(True)])
def test_rounds_that_are_flagged_out_change_nothing_and_cost_nothing(progress):
    learner, (x, y) = cj.ctw(2), regression()
    labels, where = 1.0 * (y > 0), np.arange(len(y)) % 3 > 0
    side = np.where(where, labels, 7)
    data = np.where(where[:, None], x, np.nan), np.where(where, labels, 7)
    problem = learner, cj.losses.logistic, np.zeros(3)
    found = cj.run(*problem, data, side=side, where=where, grads=True, progress=progress)
    expected = cj.run(*problem, (x[where], labels[where]), side=side[where])
    assert_close((found.state, found.losses[where]), (expected.state, expected.losses), 1e-6)
    assert not found.losses[~where].any()
    assert not found.grads[~where].any()


@pytest.mark.slow
def test_data_sets_of_unequal_length_go_under_vmap_and_grad():
    x, y = regression()

    def total(wealth, data, where=None):
        learner = cj.kt(init_wealth=wealth)
        return cj.run(learner, cj.losses.squared, np.zeros(3), data, where=where).losses.sum()

    where = np.arange(len(y)) < np.array([[60], [25]])
    padded = np.where(where[..., None], x, np.nan), np.where(where, y, np.nan)
    found = jax.vmap(jax.value_and_grad(total), (None, 0, 0))(1.0, padded, where)
    assert_close([each[1] for each in found], jax.value_and_grad(total)(1.0, (x[:25], y[:25])))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (True, "one boolean a round"),
        (np.arange(60), "one boolean a round"),
        (np.ones(59, bool), "where has 59"),
    ],
)
def test_bad_flags_are_refused(where, message):
    with pytest.raises(ValueError, match=message):
        cj.run(cj.kt(), cj.losses.squared, np.zeros(3), regression(), where=where)
