"""What `ctw_adam` and `rate_free` offer beyond the suite that they share with `optimizer`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj
from ctw_jax._xla import fusion, stacks
from ctw_jax.optim.rate_free import adam, measurements, sign_tree

from helpers import assert_close, slow
from training import DEFAULTS, ROWS, WEIGHTS, between, distance_to, excess, regress, train

TX = DEFAULTS["ctw_adam"]
MATRIX = ROWS[:8, :6]


@pytest.mark.parametrize(
    "base",
    [
        optax.scale_by_lion(),
        slow(optax.lion(1e-4, weight_decay=0)),
        slow(optax.contrib.muon(1.0)),
        slow(optax.adafactor(1.0, min_dim_size_to_factor=4)),
        slow(optax.sgd(1.0, momentum=0.9)),
    ],
    ids=["lion's direction", "lion", "muon", "adafactor", "sgd"],
)
def test_any_base_reaches_an_optimum(base):
    target = {"matrix": MATRIX, "bias": WEIGHTS}
    start = jax.tree.map(lambda x: jnp.full_like(x, 0.1), target)
    assert_close(train(cj.rate_free(base), distance_to(target), start, 2000)[0], target, 1e-2)


@pytest.mark.slow
def test_the_length_and_sign_of_the_bases_updates_do_not_matter():
    def path(factor):
        tx = cj.rate_free(optax.chain(optax.scale_by_adam(), optax.scale(factor)), 0.1)
        return train(tx, distance_to(MATRIX), jnp.ones((8, 6)), 60)[2]

    paths = jax.vmap(path)(jnp.array([1.0, -1.0, -(2.0**-20), 2.0**10]))
    assert_close(paths, jnp.broadcast_to(paths[0], paths.shape), 1e-5)


def test_the_base_of_ctw_adam_is_nesterovs_adam():
    ours = optax.GradientTransformation(adam.init, adam.update)
    optaxs = optax.scale_by_adam(adam.B1, adam.B2, adam.EPS, nesterov=True)
    paths = (
        train(optax.chain(tx, optax.scale(-0.01)), distance_to(MATRIX), jnp.ones((8, 6)), 30)[2]
        for tx in (ours, optaxs)
    )
    assert_close(*paths)


def test_adams_direction_is_measured_from_its_moments_as_from_itself():
    params = [MATRIX, ROWS, np.ones(0, np.float32)]
    state = jax.eval_shape(TX.init, params)._replace(count=jnp.int32(0))

    @jax.jit
    def squares(params):
        direction, moments = adam.update(params, adam.update(params, adam.init(params))[1])
        from_moments = measurements.of_adams_direction(params, moments, state)
        return from_moments, measurements.of_direction(direction, state)

    assert_close(*squares(params))


def test_the_base_gets_further_keywords():
    def update(grads, state, params, *, gain):
        return jax.tree.map(lambda g: gain * g, grads), state

    base = optax.GradientTransformationExtraArgs(lambda _: (), update)
    end, _, _ = train(cj.rate_free(base), distance_to(WEIGHTS), jnp.ones(20), 1000, gain=2.0)
    assert_close(end, WEIGHTS, 1e-2)


def test_the_rates_can_be_read_and_are_the_length_of_the_first_steps():
    params = {"large": jnp.full((3, 2), 10.0), "small": jnp.full(5, 1e-3), "none": None}
    updates, state = jax.jit(TX.update)(params, TX.init(params), params)
    assert jax.tree.structure(state.rates) == jax.tree.structure(params)
    # The small array counts as a tenth of the typical weight, and the large one as all of it.
    assert state.rates["large"] / state.rates["small"] == pytest.approx(10 * (5 / 6) ** (1 / 3))
    for name in ("large", "small"):
        np.testing.assert_allclose(updates[name], -state.rates[name], rtol=1e-5)


@pytest.mark.long_loop
def test_the_rate_warms_up_and_anneals():
    rates = [
        regress(TX, 4000, scale=between(4000, 0, n, 1, 0), batch=1 / 16)[1].rates
        for n in (1, 40, 4000)
    ]
    assert rates[1] > 100 * max(rates[0], rates[2])


@pytest.mark.slow
def test_inject_hyperparams_needs_no_static_arguments():
    tx = optax.inject_hyperparams(cj.ctw_adam)(0.01, depth=1, schedule=optax.constant_schedule(0.5))
    plain = cj.ctw_adam(weight_decay=0.01, depth=1, schedule=0.5)
    paths = [train(each, distance_to(MATRIX), jnp.ones((8, 6)), 50)[2] for each in (tx, plain)]
    assert_close(*paths, 1e-4)


def test_weight_decay_is_decoupled_from_the_gradient_as_adamws_is():
    params = {"decayed": jnp.array([1.0, 2.0, -4.0]), "masked": jnp.ones(3)}

    @jax.jit
    def update(decay, scale):
        tx = cj.ctw_adam(weight_decay=decay, mask={"decayed": True, "masked": False})
        grads = jax.tree.map(lambda x: jnp.full_like(x, scale), params)
        return tx.update(grads, tx.init(params), params)[0]

    for scale in (1e-6, 1e6):
        plain, decayed = update(0.0, scale), update(0.1, scale)
        # Adam's first direction is more than 1, since it looks ahead as Nesterov's momentum does.
        shrinkage = (decayed["decayed"] - plain["decayed"]) / params["decayed"]
        share = shrinkage / plain["decayed"]
        np.testing.assert_allclose(share, share[0], rtol=1e-3)
        assert 0.06 < share[0] <= 0.1
        np.testing.assert_array_equal(decayed["masked"], plain["masked"])


@pytest.mark.long_loop
@pytest.mark.slow
def test_weight_decay_settles_near_where_adamws_does():
    ours, adamws = (
        np.linalg.norm(regress(tx, 4000, noise=3.0, batch=1 / 64)[0][-500:].mean(0))
        for tx in (cj.ctw_adam(weight_decay=0.1), optax.adamw(3e-3, weight_decay=0.1))
    )
    undecayed = np.linalg.norm(regress(TX, 4000, noise=3.0, batch=1 / 64)[0][-500:].mean(0))
    assert 0.5 < (undecayed - ours) / (undecayed - adamws) < 2


@pytest.mark.long_loop
def test_a_schedule_scales_the_steps_and_stops_them_at_zero():
    def pace(step):
        return jnp.where(step < 1000, 0.25, 0.0)

    paced, full = (
        regress(tx, 4000, 1.0, batch=1 / 16)[0] for tx in (cj.ctw_adam(schedule=pace), TX)
    )
    np.testing.assert_allclose(paced[0] - 1, (full[0] - 1) / 4, rtol=1e-3)
    np.testing.assert_array_equal(paced[1001], paced[-1])
    assert excess(paced[-1]) < 0.5


@pytest.mark.slow
def test_derivatives_through_steps_match_differences(x64):
    @jax.jit
    def final(w):
        def loss(p):
            return jnp.sum((p[0] - WEIGHTS[:3]) ** 2 + (p[1] * p[0] + p[2] - 1) ** 2)

        return loss(train(TX, loss, (w, 2 * w, jnp.zeros(())), 5)[0])

    start = jnp.array([0.5, 0.3, -0.2])
    differences = [(final(start + e) - final(start - e)) / 2e-6 for e in 1e-6 * np.eye(3)]
    for derive in (jax.grad, jax.jacfwd):
        assert_close(jax.jit(derive(final))(start), np.array(differences), 1e-5)


@pytest.mark.slow
def test_stacking_short_arrays_changes_no_result(monkeypatch):
    shapes = [(3,), (), (40, 9), (3,), (200, 200), (40, 9), (0,)]
    rng = np.random.default_rng(0)
    start, target = ([rng.normal(size=shape) for shape in shapes] for _ in range(2))
    mask = [True, False, True, True, False, True, False]

    def ending(stacked):
        monkeypatch.setattr(stacks, "SHORT", 1000 if stacked else -1)
        jax.clear_caches()
        params, state, _ = train(
            cj.ctw_adam(weight_decay=0.1, mask=mask), distance_to(target), start, 40
        )
        return params, state.rates, state.history

    with jax.enable_x64():
        assert_close(ending(True), ending(False), 1e-8)


@pytest.mark.parametrize("shape", [(), (5, 3), (2**15,), (601, 499)])
def test_totals_are_plain_sums(shape):
    values = np.random.default_rng(0).integers(-9, 10, shape).astype("float32")
    found = jax.jit(lambda x: fusion.totals(lambda y: [y, y * y], x))(values)
    assert found == [values.sum(), (values**2).sum()]


def test_an_offset_is_the_stake_of_the_last_changes_of_sign():
    history, stakes = jnp.asarray(sign_tree.NO_HISTORY), list(jnp.arange(1.0, 17))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 30)
    for step, sign in enumerate(signs):
        history = sign_tree.extend(history, sign, np.uint8(0))
        assert sign_tree.offsets(sign_tree.extend(history, np.float32(0), np.uint8(0)), stakes) == 0
        if step >= 4:
            context = sum(2**k for k in range(4) if signs[step - k] != signs[step - k - 1])
            assert sign_tree.offsets(history, stakes) == -sign * stakes[context]


@pytest.mark.parametrize("name", ["b1", "b2", "eps", "learning_rate"])
def test_an_argument_of_adams_gets_advice(name):
    for make in (cj.ctw_adam, cj.ctw_soap, functools.partial(cj.rate_free, optax.lion(1.0))):
        with pytest.raises(TypeError, match=f"takes no {name}: .*leave it out"):
            make(**{name: 0.9})
