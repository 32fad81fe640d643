"""No array harms another, and no odd gradient harms the ordinary ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from helpers import benchmark
from training import DEFAULTS, limit

pytestmark = [pytest.mark.long_loop, pytest.mark.slow]
each = pytest.mark.parametrize("name", ["ctw_adam", "ctw_soap"])
STEPS, SEEDS = 1500, range(3)
ROWS = np.float32(np.random.default_rng(0).normal(size=(STEPS + 50, 64, 4)))
UNSEEN = ROWS[STEPS:].reshape(-1, 4)
CAUSAL = np.tri(32, dtype=bool)


def network(seed):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(4, 32)) / 2, np.zeros(32), rng.normal(size=32) / 6, np.zeros(())
    return [np.float32(x) for x in weights]


def answers(weights, rows):
    return jnp.tanh(rows @ weights[0] + weights[1]) @ weights[2] + weights[3]


def error(weights, rows, unit=1.0):
    wanted = jnp.cos(2 * rows[:, 3]) - rows[:, 0] * rows[:, 1] / 2
    return jnp.mean((answers(weights, rows) - unit * wanted) ** 2)


def descend(name, gradient, params, batches):
    """The parameters after a step along `gradient(params, batch)` for each batch."""

    def step(carry, batch):
        params, state = carry
        updates, state = DEFAULTS[name].update(gradient(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, DEFAULTS[name].init(params)), batches)[0][0]


@functools.partial(jax.jit, static_argnums=0)
def _trained(name, params, unit, factors, kept):
    def gradient(params, batch):
        rows, factor = batch
        grads = jax.grad(lambda p: error(p["own"], rows) + error(p["other"], rows, unit))(params)
        grads["own"][0] *= kept
        return optax.tree.scale(factor, grads)

    return descend(name, gradient, params, (ROWS[:STEPS], factors))


def trained(name, seed, unit=1.0, masked=0.0, spike=1.0, kept=True):
    """Trains a network beside a constant mask, and beside another whose target is in `unit`s.

    One gradient in 100 is multiplied by `spike`. The first layer is pruned to `kept`.
    """
    mask = np.float32(np.where(CAUSAL, 0, masked))
    params = {"own": network(seed), "other": network(seed + 10), "mask": mask}
    factors = np.where(np.random.default_rng(seed).random(STEPS) < 0.01, spike, 1.0)
    return _trained(name, params, unit, factors, np.broadcast_to(kept, (4, 32)))


@functools.cache
def loss(name, **trouble):
    return np.mean([error(trained(name, seed, **trouble)["own"], UNSEEN) for seed in SEEDS])


@each
@pytest.mark.parametrize("unit", [1e5, 1e-5])
def test_a_network_learns_beside_one_with_a_target_in_another_unit(name, unit):
    assert loss(name, unit=unit) < 1.5 * loss(name)


@each
@pytest.mark.parametrize("masked", [-1e9, -np.inf])
def test_a_constant_mask_changes_nothing_and_is_not_changed(name, masked):
    plain, beside = trained(name, 0), trained(name, 0, masked=masked)
    np.testing.assert_array_equal(beside["own"][0], plain["own"][0])
    np.testing.assert_array_equal(beside["mask"], np.float32(np.where(CAUSAL, 0, masked)))


@each
@pytest.mark.parametrize("spike", [1e4, 1e8, pytest.param(100.0, marks=limit("mild spikes pass"))])
def test_spikes_that_recur_do_little_harm(name, spike):
    assert loss(name, spike=spike) < 2 * loss(name)


@each
def test_weights_whose_gradient_is_always_zero_never_move(name):
    kept = np.random.default_rng(0).random((4, 32)) < 0.5
    moved = trained(name, 0, kept=kept)["own"][0] != network(0)[0]
    np.testing.assert_array_equal(moved, kept)


@functools.partial(jax.jit, static_argnums=0)
def levels(name, targets):
    def fitted(own):
        return descend(name, lambda level, target: level - target, jnp.full(1, 0.5), own)[0]

    return jax.vmap(fitted)(targets)


def beyond(chance, spread, what):
    return pytest.param(chance, spread, marks=[limit(what), pytest.mark.benchmark])


@pytest.mark.parametrize("name", ["ctw_adam", benchmark("ctw_soap")])
@pytest.mark.parametrize(
    ("chance", "spread"),
    [
        benchmark(0.1, 0.0),
        (0.016, 0.0),
        beyond(0.016, 1.0, "the largest of skewed targets are cut"),
        beyond(0.005, 0.0, "a level can settle between very rare targets"),
    ],
)
def test_a_level_finds_the_mean_of_rare_large_targets(name, chance, spread):
    rng, shape = np.random.default_rng(0), (16, 20_000)
    targets = (rng.random(shape) < chance) * rng.lognormal(0, spread, shape)
    assert levels(name, targets / targets.mean()).mean() == pytest.approx(1, abs=0.1)


def answers_over_claims(name):
    """A network's mean answer over the mean of rare, large targets, in each of eight runs."""
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(size=(20_000, 16, 4)))
    chances = np.where(rows[..., 0] > 0, 0.0015, 0.0005)
    claims = np.float32(1000 * (rng.random((8, *chances.shape)) < chances))

    def squared_error(weights, batch):
        return jnp.mean((answers(weights, batch[0]) - batch[1]) ** 2)

    def mean_answer(own):
        weights = descend(name, jax.grad(squared_error), network(0), (rows, own))
        return answers(weights, UNSEEN).mean()

    return jax.lax.map(mean_answer, claims) / claims.mean()


@pytest.mark.benchmark
def test_a_network_finds_the_means_of_rare_large_targets():
    assert answers_over_claims("ctw_adam").mean() == pytest.approx(1, abs=0.2)


@pytest.mark.benchmark
@limit("rare targets mislead it more")
def test_under_soap_it_finds_them_in_every_run():
    np.testing.assert_allclose(answers_over_claims("ctw_soap"), 1, atol=0.2)
