"""Training goes on well after the things that happen in real runs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj

from helpers import all_finite, benchmark, slow
from training import (
    DEFAULTS,
    NOISE,
    ROWS,
    WEIGHTS,
    between,
    both,
    distance_to,
    excess,
    regress,
    train,
)

pytestmark = pytest.mark.long_loop
TX = DEFAULTS["ctw_adam"]
SOAP = DEFAULTS["ctw_soap"]


def _update_as_matrix(grads, state, params):
    updates, state = SOAP.update(grads.reshape(4, 5), state, params.reshape(4, 5))
    return updates.ravel(), state


# This is `ctw_soap` on the weights of `regress`, which it would not rotate as a vector.
ON_MATRIX = optax.GradientTransformation(lambda w: SOAP.init(w.reshape(4, 5)), _update_as_matrix)
either = pytest.mark.parametrize("tx", [TX, slow(ON_MATRIX)], ids=["ctw_adam", "ctw_soap"])
AVERAGED = optax.chain(TX, optax.ema(0.9))
STEPS = 4000
batches = pytest.mark.parametrize("batch", [1.0, 1 / 16], ids=["full batch", "minibatch"])
# Least squares itself misses the true weights by this excess, so a smaller one does not matter.
NEGLIGIBLE = ROWS.shape[1] / len(ROWS)


class NotCloseError(AssertionError):
    """A run ended further from the optimum than it should, though within the documented limit."""


ENDS_LESS_CLOSE = pytest.mark.xfail(
    reason="docs/coin-betting-optimizers.md lists this limit: huge early gradients leave an error",
    raises=NotCloseError,
)


def settled(path, **problem):
    return excess(path[-100:], **problem).mean() < NEGLIGIBLE


@both
@pytest.mark.parametrize(
    ("first", "last", "factor"), [(0, 10, 1e4), (0, 30, 1e6), (0, 30, 1e12), (100, 120, 1e6)]
)
def test_learning_resumes_after_gradients_shrink_for_good(name, first, last, factor, request):
    if name == "optimizer" and last == 30:
        request.applymarker(ENDS_LESS_CLOSE)
    path, _ = regress(DEFAULTS[name], STEPS, scale=between(STEPS, first, last, factor, 1))
    left = excess(path[-100:]).mean()
    assert left < 0.001 * excess(np.zeros(20))
    if left >= (0.001 if name == "ctw_adam" else NEGLIGIBLE):
        raise NotCloseError(left)


@pytest.mark.slow
@both
@pytest.mark.parametrize("starts", [(1.0, -2.0), (1.5, 2.0)])
def test_a_poisson_loss_is_minimized_from_far_away(name, starts, request):
    """The least loss is below that of the true weights."""
    if name == "optimizer" and 1.5 in starts:
        request.applymarker(ENDS_LESS_CLOSE)
    x, truth = 2 * ROWS[:, :5], np.array([0.3, -0.2, 0.1, 0.2, -0.3], "float32")
    y = np.random.default_rng(0).poisson(np.exp(x @ truth))

    def loss(w):
        return jnp.mean(jnp.exp(x @ w) - y * (x @ w))

    starts = np.outer(starts, np.ones(5, "float32"))
    assert np.abs(jax.grad(loss)(starts[1])).min() > 1e5
    ends = jax.vmap(lambda start: train(DEFAULTS[name], loss, start, 10_000)[0])(starts)
    left = jax.vmap(loss)(ends).max() - loss(truth)
    assert left < 0.05 * (loss(0 * truth) - loss(truth))
    if left >= 0:
        raise NotCloseError(left)


@batches
@pytest.mark.parametrize("step", [0, 1, 20, 2000])
@pytest.mark.parametrize("factor", [1e8, 1e36, np.nan, np.inf])
@either
def test_a_wild_batch_is_absorbed(factor, step, batch, tx):
    path, state = regress(tx, STEPS, scale=between(STEPS, step, step + 1, factor, 1), batch=batch)
    assert all_finite(state)
    assert excess(path[step:]).max() < (NEGLIGIBLE if step > 1000 else 1.1 * excess(np.zeros(20)))
    assert settled(path)


@batches
@pytest.mark.parametrize("nothing", [0.0, np.nan])
@pytest.mark.parametrize("first", [0, 20])
@either
def test_learning_resumes_after_a_long_time_with_no_gradient(first, nothing, batch, tx):
    path, _ = regress(tx, STEPS, scale=between(STEPS, first, 2500, nothing, 1), batch=batch)
    np.testing.assert_array_equal(path[first + 200], path[2499])
    assert excess(path[2500:]).max() < 1.1 * excess(np.zeros(20))
    assert settled(path)


@pytest.mark.slow
@batches
@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_an_optimum_that_moves_after_a_long_calm_is_followed(noise, batch):
    optimum = between(32_000, 0, 30_000, WEIGHTS, -WEIGHTS)
    path, _ = regress(TX, 32_000, optimum=optimum, noise=noise, batch=batch)
    assert excess(path[30_000:], -WEIGHTS).max() < 1.1 * excess(WEIGHTS, -WEIGHTS)
    assert excess(path[30_500], -WEIGHTS) < 0.01 * excess(WEIGHTS, -WEIGHTS)
    assert settled(path, optimum=-WEIGHTS)


@batches
@pytest.mark.parametrize("size", [1.0, 1e-4])
@pytest.mark.parametrize("miss", [0.0, 0.02])
@either
def test_a_start_at_or_near_the_optimum_causes_no_spike(miss, size, batch, tx):
    """The first steps are sized to change the whole model by no more than 3%."""
    problem = {"optimum": size * WEIGHTS, "noise": 0.1 * size}
    start = (1 - miss) * size * WEIGHTS
    path, _ = regress(tx, STEPS, start, batch=batch, **problem)
    assert excess(path, **problem).max() < excess(0.97 * size * WEIGHTS, **problem)
    assert settled(path, **problem)


@batches
@either
def test_weights_loaded_after_init_are_kept(batch, tx):
    path, _ = regress(tx, STEPS, WEIGHTS, first_seen=0.0, batch=batch)
    np.testing.assert_array_equal(path, regress(tx, STEPS, WEIGHTS, batch=batch)[0])


@batches
@pytest.mark.parametrize("step", [3, 300, 3000])
@either
def test_weights_loaded_during_training_are_kept(step, batch, tx):
    lowest, highest = (between(STEPS, step, step + 1, -WEIGHTS, x) for x in (-np.inf, np.inf))
    optimum = between(STEPS, 0, step + 1, WEIGHTS, -WEIGHTS)
    path, _ = regress(tx, STEPS, optimum=optimum, lowest=lowest, highest=highest, batch=batch)
    assert excess(path[step:], -WEIGHTS).max() < NEGLIGIBLE
    assert settled(path, optimum=-WEIGHTS)


@batches
def test_projected_weights_reach_the_constrained_optimum(batch):
    path, _ = regress(TX, STEPS, lowest=0.0, highest=0.5, batch=batch)
    best = regress(optax.sgd(0.1), STEPS, lowest=0.0, highest=0.5)[0][-1]
    assert excess(path[-100:]).mean() < (1.0001 if batch == 1 else 1.02) * excess(best)


@pytest.mark.benchmark
@pytest.mark.slow
def test_separable_data_blow_nothing_up():
    """The run is chaotic, so its highest loss is taken as the median of five."""

    def loss(margins, w):
        return jax.nn.softplus(-margins @ w).mean()

    highest = []
    for seed in range(5):
        rows = np.random.default_rng(seed).permutation(ROWS)
        margins = np.sign(rows @ WEIGHTS)[:, None] * rows
        own = jax.tree_util.Partial(loss, margins)
        _, state, path = train(TX, own, jnp.zeros(20), 30_000)
        assert all_finite(state)
        assert (margins @ path[-1] > 0).all()
        assert np.abs(path).max() < 1e4
        highest.append(jax.vmap(own)(path[300:]).max())
    assert np.median(highest) < 0.05  # The true labels then have 95% on average.


@pytest.mark.parametrize("later_size", [1, 10])
def test_rows_with_no_gradient_come_to_rest(later_size):
    early = np.arange(10)[:, None] < 5
    target = np.where(early, 1, later_size) * ROWS[:10, :8]
    seen = between(3000, 0, 500, early * 1.0, ~early * 1.0)
    _, _, path = train(TX, distance_to(target), jnp.zeros((10, 8)), 3000, seen)
    np.testing.assert_array_equal(path[499, 5:], 0)
    np.testing.assert_array_equal(path[700, :5], path[-1, :5])
    np.testing.assert_allclose(path[-1], target, atol=1e-2)


@pytest.mark.benchmark
@pytest.mark.slow
def test_rare_rows_learn_as_well_as_with_tuned_adam():
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, 501)
    target, chances = rng.normal(size=(500, 8)), chances / chances.sum()
    visits = rng.multinomial(8, chances, 2000)[..., None].astype("float32")

    def expected_loss(tx):
        table, _, _ = train(
            tx, lambda p: jnp.sum((p - target) ** 2), jnp.zeros((500, 8)), 2000, visits
        )
        return ((table - target) ** 2).mean(1) @ chances

    tuned = jax.vmap(lambda rate: expected_loss(optax.adam(rate)))(jnp.logspace(-3, 0, 7)).min()
    assert expected_loss(TX) < 1.25 * tuned


@pytest.mark.slow
@either
@pytest.mark.parametrize("share", [benchmark(0.15), 0.03])
def test_an_array_that_seldom_has_a_gradient_trains(share, tx):
    is_on = np.random.default_rng(0).random(32_000) < share
    assert settled(regress(tx, 32_000, 0.3, scale=is_on, batch=1 / 16)[0])


@pytest.mark.slow
def test_an_array_whose_gradient_is_rounding_error_at_first_keeps_its_rate():
    def loss(params):
        return jnp.sum((params - WEIGHTS) ** 2)

    def step(carry, late_share):
        params, state = carry
        grads = [jax.grad(loss)(params[0]), late_share * jax.grad(loss)(params[1])]
        updates, state = TX.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), state.rates[1]

    start, shares = [jnp.ones(20)] * 2, between(1000, 0, 500, 1e-9, 1.0)
    shares[:500] *= np.sign(NOISE[:500])
    (params, _), rates = jax.lax.scan(step, (start, TX.init(start)), np.float32(shares))
    assert rates[499] > rates[0] / 100
    assert loss(params[1]) < 1e-3 * loss(start[1])


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1e-4, 1e-6, 0.0])
def test_a_layer_scale_turns_on(gain):
    """Only the block behind the gain can learn the product, which is half of the variance."""
    rng, x = np.random.default_rng(0), ROWS[:, :8]
    shapes = {"embed": (8, 16), "up": (16, 32), "down": (32, 16), "out": (16,)}
    start = {name: rng.normal(size=shape) / shape[0] ** 0.5 for name, shape in shapes.items()}
    params, _, _ = train(TX, layer_scale_loss, start | {"gain": np.full(16, gain)}, 2000)
    assert layer_scale_loss(params) < 0.01 * np.var(x[:, 1] * x[:, 2])


def layer_scale_loss(params):
    hidden = ROWS[:, :8] @ params["embed"]
    hidden += params["gain"] * (jax.nn.gelu(hidden @ params["up"]) @ params["down"])
    return jnp.mean((hidden @ params["out"] - ROWS[:, 0] - ROWS[:, 1] * ROWS[:, 2]) ** 2)


@pytest.mark.benchmark
@pytest.mark.slow
def test_weight_decay_holds_straight_through_ternary_weights():
    """Without it they grow without end, as docs/optimizer.md says."""
    rng = np.random.default_rng(0)
    start = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in [(20, 64), (64, 64), (64, 8)]]
    labels = jax.nn.softmax(4 * np.tanh(ROWS @ start[0][:, :12]) @ start[2][:12] * 2)

    def ternary(w):
        size = jnp.abs(w).mean()
        return w + jax.lax.stop_gradient(size * jnp.clip(jnp.round(w / size), -1, 1) - w)

    def loss(params):
        first, second, last = map(ternary, params)
        logits = jax.nn.relu(jax.nn.relu(ROWS @ first) @ second) @ last
        return optax.kl_divergence(jax.nn.log_softmax(logits), labels).mean()

    optimizers = cj.ctw_adam(weight_decay=0.1), cj.ctw_adam(), optax.adam(1e-3)
    held, free, adams = (train(tx, loss, start, 3000)[0] for tx in optimizers)
    assert max(map(np.std, held)) < 2 < 10 < max(map(np.std, free))
    assert loss(held) < min(loss(free) / 2, 3 * loss(adams))


@pytest.mark.parametrize("dtype", ["bfloat16", slow("float16")])
def test_16_bit_weights_reach_the_nearest_value(dtype):
    start, target = jnp.array([1.0, 8.0, 100.0], dtype), np.array([1.0625, 8.5, 104.0], "float32")
    end, _, _ = train(TX, lambda w: jnp.sum((w - target) ** 2), start, 2000)
    np.testing.assert_array_equal(end.astype("float32"), target)


@pytest.mark.slow
@batches
def test_an_average_of_the_updates_converges(batch):
    path, _ = regress(AVERAGED, STEPS, batch=batch)
    assert excess(path[1000:]).max() < NEGLIGIBLE


@pytest.mark.slow
def test_weight_decay_chained_after_it_shrinks_the_weights():
    decay = optax.add_decayed_weights(-1e-2)
    ours, adams = (regress(optax.chain(tx, decay), STEPS)[0] for tx in (TX, optax.adam(3e-3)))
    assert np.linalg.norm(ours[-1000:].mean(0)) < 0.99 * np.linalg.norm(WEIGHTS)
    assert excess(ours[-1000:]).mean() < excess(adams[-1])


def frozen(first):
    thawed = optax.scale_by_schedule(lambda t: 1.0 * ((t < first) | (t >= 2000)))
    return optax.chain(TX, thawed)


FROZEN = {first: frozen(first) for first in (0, 10, 500)}


@pytest.mark.slow
@batches
@pytest.mark.parametrize("first", FROZEN)
def test_freezing_by_a_later_schedule_ends_with_no_spike(first, batch):
    path, _ = regress(FROZEN[first], STEPS, 0.9 * WEIGHTS, batch=batch)
    np.testing.assert_array_equal(path[first], path[1999])
    assert excess(path[2000:]).max() < 1.1 * excess(0.9 * WEIGHTS)
    assert settled(path)


@pytest.mark.slow
def test_lookahead_converges():
    tx, start = optax.lookahead(TX, 5, 0.5), optax.LookaheadParams.init_synced(jnp.zeros(20))

    def step(carry, _):
        params, state = carry
        updates, state = tx.update((params.fast - WEIGHTS) @ ROWS.T @ ROWS, state, params)
        return (optax.apply_updates(params, updates), state), params.slow

    path = jax.lax.scan(step, (start, tx.init(start)), length=STEPS)[1]
    np.testing.assert_allclose(path[1000:] - WEIGHTS, 0, atol=1e-3)


@pytest.mark.slow
def test_rare_labels_do_not_hold_the_rate_up():
    """One label in 200 is positive. If their payoffs were clipped away, the ratio would be 3."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(size=(4, 20_000, 19)), np.ones((4, 20_000, 1))], axis=-1)
    y = x @ np.append(WEIGHTS[:19] / 2, -6) + rng.logistic(size=x.shape[:2]) > 0

    def online_loss(tx):
        def step(carry, row):
            loss, grad = jax.value_and_grad(cj.losses.logistic)(carry[0], row)
            updates, state = tx.update(grad, carry[1], carry[0])
            return (carry[0] + updates, state), loss

        start = jnp.zeros(20), tx.init(jnp.zeros(20))
        return jax.vmap(lambda *rows: jax.lax.scan(step, start, rows)[1])(x, y).mean()

    tuned = jax.vmap(lambda rate: online_loss(optax.adam(rate)))(jnp.logspace(-3, -1, 5)).min()
    assert online_loss(TX) < 1.25 * tuned
