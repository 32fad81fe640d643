"""The floor under the rates, and what `steps` adds to it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj
from ctw_jax.optim.rate_free import rate_floor, rates
from ctw_jax.optim.rate_free.transformation import ADAM, with_constants

from helpers import assert_close
from training import WEIGHTS, between, distance_to, excess, regress, train

pytestmark = pytest.mark.long_loop
STEPS, SHARE = 1000, rates.Constants().share
_rng = np.random.default_rng(0)
TEACHER = np.float32(_rng.normal(size=(2, 32, 32)) / 4)
START = list(np.float32(0.02 * _rng.normal(size=(3, 32, 32))))
ROWS = np.float32(_rng.normal(size=(STEPS + 100, 16, 32)))


def loss(weights, rows):
    labels = jax.nn.softmax(2 * jnp.tanh(rows @ TEACHER[0]) @ TEACHER[1])
    hidden = jax.nn.standardize(jax.nn.gelu(rows @ weights[0]))
    hidden += jax.nn.gelu(hidden @ weights[1])
    return optax.softmax_cross_entropy(hidden @ weights[2], labels).mean()


@jax.jit
def trained(share, scale=1.0, steps=STEPS):
    """The loss on unseen rows, and the rates after each step."""
    tx = with_constants(ADAM, rates.Constants(share=share), steps=steps)

    def step(carry, rows):
        weights, state = carry
        grads = optax.tree.scale(scale, jax.grad(loss)(weights, rows))
        updates, state = tx.update(grads, state, weights)
        return (optax.apply_updates(weights, updates), state), jnp.stack(state.rates)

    (weights, _), path = jax.lax.scan(step, (START, tx.init(START)), ROWS[:STEPS])
    return loss(weights, ROWS[STEPS:]), path


@pytest.mark.slow
def test_the_floor_keeps_the_rates_up_in_noise():
    floored, plain = (trained(share, 1.0)[1][STEPS // 2] for share in (SHARE, 0.0))
    assert (floored > plain).all()


@pytest.mark.slow
def test_the_rates_come_to_rest_at_the_last_step():
    path = trained(SHARE, 1.0)[1]
    assert (path[-1] < 0.1 * path[STEPS // 2]).all()


@pytest.mark.slow
def test_the_floor_does_not_depend_on_the_unit_of_the_loss():
    assert_close(trained(SHARE, 2.0**30), trained(SHARE, 1.0), 1e-4)


def test_only_an_array_that_has_won_has_a_floor_and_none_is_above_the_cap():
    ones, constants = jnp.ones(2), rates.Constants()
    progress = rate_floor.Progress(jnp.array([0.0, 1e30]), ones, ones)
    floors = rate_floor.floor(
        progress, ones, 64 * ones, jnp.array(500.0), jnp.array(1e3), constants
    )
    assert floors[0] == 0 < floors[1] <= constants.cap / 8


def test_a_longer_run_has_a_lower_floor_and_one_of_unknown_length_none_until_it_is_long():
    progress = rate_floor.Progress(*jnp.ones(3))

    def floor(step, steps):
        return rate_floor.floor(progress, *jnp.array([1.0, 64.0, step, steps]), rates.Constants())

    assert floor(800, 1600) == pytest.approx(2 * floor(6400, 12_800))
    assert floor(1600, 0) == 0 < floor(12_800, 0) < floor(6400, 12_800)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 4000])
def test_the_floor_spoils_no_linear_fit_in_any_unit(steps):
    """The loss must end within 2% of the noise's variance, which is the least there is."""
    tx, truth = cj.ctw_adam(steps=steps), TEACHER[0, :20, :8]
    rng = np.random.default_rng(2)
    batches = (
        np.float32(rng.normal(size=(4000, 16, 20))),
        np.float32(rng.normal(size=(4000, 16, 8))),
    )

    def excess_loss(unit, noise):
        def step(carry, batch):
            (weights, state), (rows, errors) = carry, batch
            grads = unit * rows.T @ (rows @ (unit * weights - truth) - noise * errors)
            updates, state = tx.update(grads, state, weights)
            return (weights + updates, state), None

        start = jnp.zeros_like(truth)
        weights, _ = jax.lax.scan(step, (start, tx.init(start)), batches)[0]
        return jnp.sum((unit * weights - truth) ** 2, 0).mean() / noise**2

    units, noises = np.float32(np.meshgrid([1e-3, 1, 1e4], [0.1, 1])).reshape(2, -1)
    assert jax.vmap(excess_loss)(units, noises).max() < 0.02


@pytest.mark.slow
def test_past_its_steps_the_rates_wake_slowly_and_it_learns_on():
    (rested, path), (whole, _) = (trained(SHARE, 1.0, steps) for steps in (STEPS // 3, STEPS))
    end, middle = path[STEPS // 3 - 1], path[STEPS // 6]
    assert (path[STEPS // 3 + 1] < 0.1 * middle).all()
    assert (path[STEPS // 2] > 10 * end).all()
    assert rested < 1.02 * whole


def test_past_its_steps_it_stays_settled_and_still_follows_a_change():
    optimum = between(4000, 0, 2000, WEIGHTS, -WEIGHTS)
    path, _ = regress(cj.ctw_adam(steps=1000), 4000, optimum=optimum, batch=1 / 16)
    assert excess(path[1000:2000]).max() < 0.04
    assert excess(path[-1], -WEIGHTS) < 0.04


@pytest.mark.slow
def test_a_short_run_that_is_still_winning_is_not_slowed():
    far = jnp.full(3, 1e3)
    told, untold = (
        train(cj.ctw_adam(steps=steps), distance_to(far), jnp.ones(3), 50)[0]
        for steps in (50, None)
    )
    assert_close(told, untold)


def test_steps_may_be_injected():
    tx, start = optax.inject_hyperparams(cj.ctw_soap)(steps=100), jnp.ones((2, 3))
    updates, _ = jax.eval_shape(tx.update, start, tx.init(start), start)
    assert updates.shape == start.shape


@pytest.mark.parametrize("steps", [0, -5, np.inf, "100", [100]])
def test_bad_steps_are_refused(steps):
    with pytest.raises((TypeError, ValueError), match="steps must be"):
        cj.ctw_adam(steps=steps)


@pytest.mark.slow
def test_rows_that_are_never_read_do_not_lengthen_the_steps_of_the_others():
    """A pretrained table is fine-tuned on 50 of its rows, with and without 10,000 more."""
    rng = np.random.default_rng(1)
    table, head = np.float32(0.02 * rng.normal(size=(10_050, 8))), np.float32(TEACHER[0, :8] * 50)
    wanted = table[:50] + np.float32(0.01 * rng.normal(size=(50, 8)))
    ids, noise = rng.integers(50, size=(400, 16)), np.float32(rng.normal(size=(400, 16, 32)))
    tx = cj.ctw_adam(steps=400)

    def step(carry, batch):
        (weights, state), (rows, errors) = carry, batch
        targets = jnp.asarray(wanted)[rows] @ head + errors
        grads = jax.grad(lambda own: jnp.mean((own[rows] @ head - targets) ** 2))(weights)
        updates, state = tx.update(grads, state, weights)
        return (weights + updates, state), jnp.abs(updates[:50]).mean()

    def longest_step(start):
        return jax.lax.scan(step, (start, tx.init(start)), (ids, noise))[1][100:].max()

    assert longest_step(table) < 2 * longest_step(table[:50])
