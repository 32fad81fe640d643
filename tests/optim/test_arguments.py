"""The arguments of `ctw_adam` and `ctw_soap`, as a real training script gives them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers

import ctw_jax as cj
from ctw_jax.optim.rate_free import layers, soap

from helpers import assert_close
from training import distance_to, train

either = pytest.mark.parametrize("make", [cj.ctw_adam, cj.ctw_soap])
RNG = np.random.default_rng(0)
PARAMS = {"deep": np.float32(RNG.normal(size=(5, 3, 4))), "bias": np.ones(4, np.float32)}
TARGET = jax.tree.map(lambda leaf: np.float32(RNG.normal(size=leaf.shape)), PARAMS)


@pytest.mark.parametrize("peak", [3e-4, 1e-2])
def test_a_schedule_of_learning_rates_is_refused(peak):
    with pytest.raises(ValueError, match=f"peak of about {peak:.2g}, but it scales the steps"):
        cj.ctw_adam(schedule=optax.warmup_cosine_decay_schedule(0, peak, 2000, 100_000))


@pytest.mark.parametrize(
    "schedule",
    [
        optax.warmup_cosine_decay_schedule(0, 1, 2000, 100_000),
        optax.constant_schedule(0.1),
        lambda step: 1.0 if step < 10 else 0.5,
        1e-3,
    ],
)
def test_a_schedule_of_factors_is_taken(schedule):
    assert cj.ctw_adam(schedule=schedule).init({}).count == 0


@pytest.mark.parametrize("name", ["schedule", "weight_decay"])
def test_a_dict_in_place_of_a_number_is_named(name):
    with pytest.raises(TypeError, match=f"{name} must be a number or a function of the step"):
        cj.ctw_adam(**{name: {"deep": 0.1, "bias": 0.0}})


@pytest.mark.parametrize(
    ("shape", "mark", "expected"),
    [
        ((5, 3, 4), MuonDimensionNumbers(0, 2), (3, (5, 4), (1, 0, 2))),
        ((2, 6, 5, 4), MuonDimensionNumbers(-2, -1), (12, (5, 4), (0, 1, 2, 3))),
        ((8, 3, 2, 4), MuonDimensionNumbers(0, (2, 3)), (3, (8, 8), (1, 0, 2, 3))),
        ((5, 3, 4), None, (1, (5, 3, 4), None)),
    ],
)
def test_all_axes_but_the_declared_matrix_hold_layers(shape, mark, expected):
    assert layers.as_layers([np.zeros(shape)], [mark]) == [expected]


@pytest.mark.parametrize("mark", [MuonDimensionNumbers(0, 3), MuonDimensionNumbers(1, -2)])
def test_axes_that_make_no_matrix_are_refused(mark):
    with pytest.raises(ValueError, match=r"for an array of shape \(5, 3, 4\)"):
        jax.eval_shape(cj.ctw_soap(stacked={"deep": mark, "bias": None}).init, PARAMS)


@pytest.mark.slow
def test_layers_on_the_second_axis_get_the_direction_that_they_would_on_the_first(x64):
    def turned(tree):
        return tree | {"deep": tree["deep"].swapaxes(0, 1)}

    def direction(stacked, grads):
        state = soap.init(grads[0], stacked=stacked)
        for grad in grads:
            found, state = soap.update(grad, state, stacked=stacked)
        return found

    grads = [{"deep": RNG.normal(size=(5, 3, 5)), "bias": np.ones(4)} for _ in range(6)]
    second = direction({"deep": MuonDimensionNumbers(0, 2), "bias": None}, grads)
    first = direction({"deep": True, "bias": False}, list(map(turned, grads)))
    assert_close(turned(second), first, 1e-9)


@either
def test_map_params_goes_through_a_state_with_stacked(make):
    tx = make(stacked={"deep": True, "bias": False})
    state = jax.eval_shape(tx.init, PARAMS)
    assert optax.tree.map_params(tx, lambda leaf: leaf.ndim, state).mean == {"deep": 3, "bias": 1}


@either
def test_mu_dtype_narrows_the_first_moment_for_good(make):
    tx = make(mu_dtype=jnp.bfloat16)
    state = jax.eval_shape(tx.init, PARAMS)
    with jax.numpy_dtype_promotion("strict"):
        updates, after = jax.eval_shape(tx.update, PARAMS, state, PARAMS)
    assert updates["deep"].dtype == np.float32
    for own in (state, after):
        assert optax.tree.get(own, "mu")["deep"].dtype == jnp.bfloat16
    with pytest.raises(TypeError, match="mu_dtype must be a type of floats"):
        make(mu_dtype=jnp.int8)


@pytest.mark.slow
@either
def test_a_narrow_first_moment_still_finds_the_optimum(make):
    params, _, _ = train(make(mu_dtype=jnp.bfloat16), distance_to(TARGET), PARAMS, 1000)
    assert_close(params, TARGET, 1e-3)


def test_a_widest_that_needs_an_absurd_state_is_refused():
    table = jax.ShapeDtypeStruct((50_257, 768), np.float32)
    with pytest.raises(ValueError, match=r"with widest=100000, .* would take 18\.8 GiB"):
        jax.eval_shape(cj.ctw_soap(widest=100_000).init, table)
    assert jax.eval_shape(cj.ctw_soap(widest=4096).init, table).base.bases.right.size == 768**2
