import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj

from helpers import all_finite, assert_close, assert_same, benchmark, slow
from training import DEFAULTS, NOISE, OPTIMIZERS, ROWS, both, distance_to, train

pytestmark = pytest.mark.long_loop
TARGET = jnp.array([1.0, -1.0, 1.0])
START = jnp.array([-1.0, 10.0, 1.0])


def rosenbrock(p):
    return (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "depth"),
    [
        *(("optimizer", depth) for depth in range(3)),
        ("ctw_adam", 2),
        benchmark("ctw_adam", 0),
        benchmark("ctw_adam", 1),
        benchmark("ctw_soap", 2),
    ],
)
def test_the_targets_of_optaxs_suite(depth, name):
    """They are Rosenbrock's valley, and parabolas on a vector, a matrix and a mixed tree."""
    mixed = jnp.array([1.0, -1.0, 2.0]), jnp.array([[1.0, 0.0], [-1.0, 1.0]])
    target = [jnp.ones(2), TARGET, jnp.array([[3.0, -2.0], [1.0, 4.0]]), mixed]
    start = jax.tree.map(jnp.zeros_like, target)
    start[1] = START

    def loss(params):
        return rosenbrock(params[0]) + distance_to(target[1:])(params[1:])

    params, _, _ = train(OPTIMIZERS[name](depth=depth), loss, start, 30_000)
    jax.tree.map(lambda p, t: np.testing.assert_allclose(p, t, atol=3e-2), params, target)


@both
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_the_loss_does_not_matter(scale, name):
    paths = [
        train(DEFAULTS[name], distance_to(TARGET), START, 1000, np.full(1000, s, "f"))[2]
        for s in (1.0, scale)
    ]
    assert_close(*paths, 1e-4)


@both
@pytest.mark.parametrize("distance", [1e-3, 1.0, 1e3, jnp.array([1e-3, 1.0, 1e3])])
def test_an_optimum_at_any_distance_is_reached(distance, name):
    params, _, _ = train(DEFAULTS[name], distance_to(distance * TARGET), jnp.zeros(3), 3000)
    np.testing.assert_allclose(params, distance * TARGET, rtol=1e-2)


@pytest.mark.slow
@both
def test_a_run_that_has_settled_stays_settled(name):
    targets = np.random.default_rng(0).uniform(0.5, 2, (16, 3)) * [1e-3, 1.0, 1e3]
    paths = jax.vmap(lambda t: train(DEFAULTS[name], distance_to(t), jnp.zeros(3), 10_000)[2])
    np.testing.assert_allclose(
        np.asarray(paths(targets))[:, 3000:] / targets[:, None], 1, rtol=1e-2
    )


@both
def test_zero_gradients_at_the_start_move_nothing(name):
    params, _, path = train(
        DEFAULTS[name], distance_to(TARGET), START, 1000, np.float32(np.arange(1000) >= 50)
    )
    assert_same(path[49], START)
    assert_close(params, TARGET, 1e-2)


@both
@pytest.mark.parametrize("step", [0, 1, 30])
@pytest.mark.parametrize("scale", [1e8, np.nan, np.inf])
def test_one_wild_batch_neither_poisons_nor_freezes(scale, step, name):
    scales = np.float32(np.where(np.arange(1000) == step, scale, 1))
    params, state, path = train(DEFAULTS[name], distance_to(TARGET), START - 1, 1000, scales)
    assert all_finite((state, path))
    assert_close(params, TARGET, 1e-2)
    assert state.skipped == (0 if scale == 1e8 else 3)


@both
@pytest.mark.parametrize("dtype", ["float16", slow("float32")])
def test_a_loss_with_no_minimum_overflows_nothing(dtype, name):
    params, state, _ = train(DEFAULTS[name], jnp.sum, jnp.zeros(2, dtype), 5000)
    assert all_finite((params, state))
    assert (params < -1e4).all()


def online_loss(tx, targets, sides=None):
    def step(carry, now):
        w, state = carry
        updates, state = tx.update(jnp.sign(w - now[0]), state, w, side=now[1])
        return (optax.apply_updates(w, updates), state), jnp.abs(w - now[0])

    w = jnp.zeros(())
    return jax.lax.scan(step, (w, tx.init(w)), (targets, sides))[1][-1000:].mean()


WEEKDAY = np.arange(7001) // 24 % 7 < 5
LEVELS = np.where(WEEKDAY, 10.0, -10.0)[:-1] + np.random.default_rng(0).normal(size=7000)


def test_contexts_pay_on_data_in_time_order():
    tx, blind = cj.optimizer(), online_loss(cj.optimizer(0), LEVELS)
    assert online_loss(tx, LEVELS) < 0.6 * blind
    assert online_loss(tx, LEVELS, WEEKDAY[1:]) < 0.6 * blind
    assert online_loss(tx, LEVELS, np.ones(7000)) == pytest.approx(float(blind), rel=0.01)


@pytest.mark.slow
def test_the_sign_tree_pays_on_a_real_stream(data_dir):
    x, y = (array[:10_000].astype("float32") for array in cj.datasets.metro(data_dir))

    def mean_loss(depth):
        tx = cj.ctw_adam(depth=depth)

        def step(carry, row):
            loss, grad = jax.value_and_grad(cj.losses.absolute)(carry[0], row)
            updates, state = tx.update(grad, carry[1], carry[0])
            return (carry[0] + updates, state), loss

        return jax.lax.scan(step, (jnp.zeros(7), tx.init(jnp.zeros(7))), (x, y))[1].mean()

    root_alone, default = jax.vmap(mean_loss)(jnp.array([0, 2]))
    assert default < 0.9 * root_alone


@pytest.mark.slow
@pytest.mark.parametrize("units", [[1e4, 1, 1, 1], [1e-3, 1, 1e4, 1], [1e3, 1e3, 1e3, 1]])
def test_optimizer_settles_on_raw_features_and_stays_settled(units):
    x, y = np.column_stack([ROWS[:, :3] + 0.5, np.ones(512)]), ROWS[:, :3].sum(1) + 0.3 * NOISE
    loss = jax.tree_util.Partial(squared_error, np.float32(x * units), y)
    path = train(DEFAULTS["optimizer"], loss, jnp.zeros(4), 30_000)[2]
    assert jax.vmap(loss)(path[2000:]).max() < 1.1 * 0.3**2


def squared_error(x, y, weights):
    return jnp.mean((x @ weights - y) ** 2)
