"""`ctw_adam` where a rate could rise with nothing won, and where it must stand in for Adam."""

import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import ctw_jax as cj

from helpers import assert_same, benchmark
from training import DEFAULTS, NOISE, ROWS, WEIGHTS, excess, limit

TX = DEFAULTS["ctw_adam"]
PIXELS, DIGITS = map(jnp.asarray, load_digits(return_X_y=True))


def follow(loss, params, batches, watch, project=lambda p: p, state=None):
    """What `watch(params)` gives after every step."""

    def step(carry, batch):
        updates, state = TX.update(jax.grad(loss)(carry[0], batch), carry[1], carry[0])
        params = project(optax.apply_updates(carry[0], updates))
        return (params, state), watch(params)

    return jax.lax.scan(step, (params, TX.init(params) if state is None else state), batches)[1]


def network(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(64, 32)) / 8, np.zeros(32), rng.normal(size=(32, 10)) / 6, np.zeros(10)


def logits(params, rows, between=lambda hidden: hidden):
    return jax.nn.relu(between(PIXELS[rows] / 16 @ params[0] + params[1])) @ params[2] + params[3]


def digits_loss(params, rows, **options):
    scores = logits(params, rows, **options)
    return optax.softmax_cross_entropy_with_integer_labels(scores, DIGITS[rows]).mean()


@pytest.mark.long_loop
@pytest.mark.slow
@pytest.mark.parametrize("batch", [8, benchmark(32), benchmark(100)])
def test_a_small_set_stays_fitted(batch):
    def accuracy(params):
        return jnp.mean(logits(params, np.arange(100)).argmax(1) == DIGITS[:100])

    batches = np.random.default_rng(batch).integers(0, 100, (20_000, batch))
    assert follow(digits_loss, network(batch), batches, accuracy)[1000:].min() == 1


@pytest.mark.long_loop
@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_bias_whose_gradient_is_rounding_error_stays_put(scale):
    def loss(params, rows):
        return scale * digits_loss(params, rows, between=lambda h: jax.nn.standardize(h, axis=0))

    batches = np.random.default_rng(0).integers(0, len(DIGITS), (2000, 32))
    assert np.abs(follow(loss, network(0), batches, lambda params: params[1])).max() < 0.05


@pytest.mark.long_loop
@pytest.mark.slow
def test_factors_keep_their_size_under_a_cap_on_their_product():
    rng = np.random.default_rng(0)
    x = jnp.asarray(ROWS)
    y = x @ (0.08 * rng.normal(size=(20, 2)) @ rng.normal(size=(2, 10))) + rng.normal(
        size=(512, 10)
    )
    largest = follow(
        lambda p, rows: jnp.mean((x[rows] @ p[0] @ p[1] - y[rows]) ** 2),
        [rng.normal(size=(20, 8)) / 8, np.zeros((8, 10))],
        rng.integers(0, 512, (40_000, 8)),
        lambda p: jnp.maximum(*(jnp.abs(factor).max() for factor in p)),
        lambda p: [a * jnp.minimum(1, jnp.linalg.norm(p[0] @ p[1]) ** -0.5) for a in p],
    )
    assert largest.max() < 10 * largest[0]


@functools.cache
def distances_in_a_game(damping):
    """The distance from the saddle after each step, from 64 starts, as a single run is chaotic."""
    return np.asarray(play_games(damping, np.random.default_rng(0).normal(size=(2, 64, 2))))


@jax.jit
def play_games(damping, starts):
    def step(carry, _):
        (x, y), states = carry
        grads = jnp.stack([y + damping * x, damping * y - x])
        updates, states = jax.vmap(TX.update)(grads, states, carry[0])
        return (carry[0] + updates, states), jnp.sqrt(x @ x + y @ y)

    def play(players):
        return jax.lax.scan(step, (players, jax.vmap(TX.init)(players)), length=5000)[1]

    return jax.vmap(play, 1)(starts)


@pytest.mark.benchmark
@pytest.mark.long_loop
@pytest.mark.slow
def test_two_players_settle_at_a_saddle():
    assert distances_in_a_game(0.1)[:, -1].max() < 0.01
    assert np.median(distances_in_a_game(0.0)[:, -1]) < 0.01


@pytest.mark.benchmark
@pytest.mark.long_loop
@pytest.mark.slow
def test_two_players_end_far_nearer_to_the_saddle_than_they_start():
    distances = np.concatenate([distances_in_a_game(0.0), distances_in_a_game(0.1)])
    assert (distances[:, -1] < 0.1 * distances[:, 0]).all()


@pytest.mark.benchmark
@pytest.mark.long_loop
@pytest.mark.slow
@limit("undamped players may keep circling")
def test_two_players_settle_from_every_start_with_no_damping():
    assert distances_in_a_game(0.0)[:, -1].max() < 0.01


@pytest.mark.benchmark
@pytest.mark.long_loop
@pytest.mark.slow
@limit("two players first swing out")
def test_two_players_stay_near_a_saddle():
    distances = np.concatenate([distances_in_a_game(0.0), distances_in_a_game(0.1)])
    assert (distances.max(1) < 3 * distances[:, 0]).all()


def test_a_decay_in_the_place_of_adams_rate_draws_a_warning_and_is_still_the_decay():
    with pytest.warns(UserWarning, match="is the weight decay, and not a learning rate"):
        by_position = cj.ctw_adam(1e-3)
    with warnings.catch_warnings(action="error"):
        by_name = cj.ctw_adam(weight_decay=1e-3)
        optax.inject_hyperparams(cj.ctw_adam)(weight_decay=1e-3).init(WEIGHTS)
    state = by_name.init(WEIGHTS)
    updates = (jax.jit(tx.update)(WEIGHTS, state, WEIGHTS) for tx in (by_position, by_name))
    assert_same(*updates)


def test_integer_leaves_pass_through():
    params, tx = {"w": jnp.ones(2), "steps": jnp.arange(3)}, cj.ctw_adam(weight_decay=0.1)
    grads = jax.grad(lambda p: p["w"].sum(), allow_int=True)(params)
    update = jax.jit(tx.update)
    for each in (grads, grads | {"steps": jnp.zeros(3, int)}):
        new = optax.apply_updates(params, update(each, tx.init(params), params)[0])
        assert_same(new["steps"], params["steps"])
        assert (new["w"] < 1).all()


@pytest.mark.parametrize("grad_type", ["bfloat16", "float32"])
@pytest.mark.parametrize("param_type", ["bfloat16", "float32"])
def test_updates_have_the_type_of_adams(param_type, grad_type):
    params, grads = jnp.ones(2, param_type), jnp.ones(2, grad_type)
    ours, adams = (
        jax.eval_shape(tx.update, grads, tx.init(params), params)[0] for tx in (TX, optax.adam(0.1))
    )
    assert ours.dtype == adams.dtype


def test_optaxs_tools_work_on_the_state():
    params, update = np.ones(20, "float32"), jax.jit(TX.update)
    state = TX.init(params)
    for _ in range(20):
        updates, state = update(2 * (params - WEIGHTS), state, params)
        params = params + np.asarray(updates)
    assert optax.tree.get(state, "count", filtering=lambda path, _: len(path) == 1) == 20
    narrow = optax.tree.map_params(TX, lambda x: x.astype(jnp.bfloat16), state)
    whole, rounded = (update(params - WEIGHTS, each, params)[0] for each in (state, narrow))
    assert np.linalg.norm(rounded - whole) < 0.1 * np.linalg.norm(whole)


@pytest.mark.parametrize("steps", ["40", "3000"])
def test_a_stored_state_trains_on_with_no_spike(steps):
    """The file has the weights and the states of `regress`, during the warm-up and once settled."""
    like = dict.fromkeys(["40", "3000"], (WEIGHTS, TX.init(WEIGHTS)))
    start, state = cj.load(Path(__file__).parents[1] / "fixtures/ctw_adam-trained-v1.ckpt", like)[
        steps
    ]
    x, y = jnp.asarray(ROWS), jnp.asarray(ROWS @ WEIGHTS + 0.1 * NOISE)
    batches = np.random.default_rng(0).integers(0, 512, (3000, 32))
    path = follow(
        lambda w, i: jnp.sum((x[i] @ w - y[i]) ** 2) / 32, start, batches, lambda w: w, state=state
    )
    assert excess(np.asarray(path)).max() < 1.1 * excess(start) + 0.1
    assert excess(np.asarray(path[-100:])).mean() < 0.1
