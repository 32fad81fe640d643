"""The optimizer works wherever Adam does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import ctw_jax as cj

from helpers import all_finite, assert_close, assert_same
from training import distance_to, train

START = {"a": jnp.zeros(3), "b": jnp.ones((2, 2))}
TARGET = {"a": jnp.array([1.0, -2.0, 0.5]), "b": jnp.full((2, 2), 3.0)}
LOSS = distance_to(TARGET)
WRAPPED = {
    "chain": optax.chain(optax.clip_by_global_norm(1.0), cj.optimizer()),
    "masked": optax.chain(
        optax.masked(cj.optimizer(), {"a": True, "b": False}),
        optax.masked(optax.sgd(0.1), {"a": False, "b": True}),
    ),
    "partition": optax.partition({0: cj.optimizer(0), 1: cj.optimizer(2)}, {"a": 0, "b": 1}),
    "MultiSteps": optax.MultiSteps(cj.optimizer(), 2),
    "inject": optax.inject_hyperparams(cj.optimizer, static_args="depth")(2, weight_decay=0.0),
    "apply_if_finite": optax.apply_if_finite(cj.optimizer(), 5),
}


@pytest.mark.parametrize("wrapper", WRAPPED)
def test_wrappers_and_unknown_keywords(wrapper):
    params, _, _ = train(WRAPPED[wrapper], LOSS, START, 1500, value=1.0, whatever=None)
    assert_close(params, TARGET, 1e-2)


def test_an_injected_depth_must_be_static():
    with pytest.raises(TypeError, match="static_args"):
        train(optax.inject_hyperparams(cj.optimizer)(1), LOSS, START, 1)


def test_map_params_reaches_every_statistic_and_nothing_else():
    tx = cj.optimizer()
    mapped = optax.tree.map_params(
        tx,
        lambda _, name: name,
        tx.init(START),
        {"a": "A", "b": "B"},
        transform_non_params=lambda _: "-",
    )
    assert "".join(jax.tree.leaves(mapped)) == "---" + "AB" * 9


X = np.random.default_rng(0).normal(size=(64, 2)).astype("float32")
Y = X[:, :1] * X[:, 1:]


def test_a_flax_nnx_model():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, cj.optimizer(weight_decay=1e-5), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda m: jnp.mean((m(X) - Y) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    losses = [step(model, optimizer) for _ in range(500)]
    assert losses[-1] < 0.02 * losses[0]


def test_an_equinox_model():
    model, tx = eqx.nn.MLP(2, 1, 32, 1, key=jax.random.key(0)), cj.optimizer(weight_decay=1e-5)
    state, losses = tx.init(eqx.filter(model, eqx.is_array)), []

    @eqx.filter_jit
    def step(model, state):
        loss, grads = eqx.filter_value_and_grad(lambda m: jnp.mean((jax.vmap(m)(X) - Y) ** 2))(
            model
        )
        updates, state = tx.update(grads, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state, loss

    for _ in range(500):
        model, state, loss = step(model, state)
        losses.append(loss)
    assert losses[-1] < 0.02 * losses[0]


def test_scalar_empty_and_complex_leaves():
    target = (2.0, jnp.zeros((0, 3)), jnp.array([1 + 2j, -3j]), None)
    start = jax.tree.map(lambda leaf: 0 * leaf, target)
    params, state, _ = train(cj.optimizer(), distance_to(target), start, 1000)
    assert_close(params, target, 1e-2)
    assert all_finite(state)


@pytest.mark.usefixtures("x64")
def test_mixed_dtypes_keep_their_types_with_one_compilation_and_donation():
    params = {name: jnp.zeros(2, name) for name in ("float16", "bfloat16", "float32", "float64")}
    tx, loss, traces = cj.optimizer(weight_decay=1e-4), distance_to([2] * 4), []

    def types(tree):
        return jax.tree.map(jax.typeof, tree)

    def step(params, state):
        grads = jax.grad(loss)(params)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            updates, new = tx.update(grads, state, params)
        traces.append(types((updates, new)) == types((params, state)))
        return optax.apply_updates(params, updates), new

    state, step = tx.init(params), jax.jit(step, donate_argnums=(0, 1))
    for _ in range(500):
        params, state = step(params, state)
    assert traces == [True]
    floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    assert min(leaf.itemsize for leaf in floats) == 4
    assert_close([leaf.astype(float) for leaf in params.values()], [2] * 4, 2e-2)


@pytest.mark.parametrize(("depth", "most"), [(1, 9), (2, 15)])
def test_the_states_size(depth, most):
    params = jnp.zeros(1000)
    state = cj.optimizer(depth).init(params)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(state)) <= most * params.nbytes


@pytest.mark.parametrize(
    "mask", [{"a": False, "b": True}, lambda p: jax.tree.map(lambda x: x.ndim > 1, p)]
)
def test_weight_decay_is_an_l2_penalty_where_the_mask_says(mask):
    params, _, _ = train(cj.optimizer(weight_decay=1.0, mask=mask), LOSS, START, 1000)
    assert_close(params, {"a": TARGET["a"], "b": TARGET["b"] * 2 / 3}, 1e-2)


@pytest.mark.parametrize("tx", [cj.optimizer(), cj.as_optax(cj.kt())])
def test_a_call_without_params_says_what_to_pass(tx):
    with pytest.raises(ValueError, match=r"tx.update\(grads, state, params\)"):
        tx.update(START, tx.init(START))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.optimizer(1e-3), "depth must be an integer"),
        (lambda: cj.optimizer(-1), "depth must be at least 0"),
        (lambda: cj.optimizer(9), "depth must be at most 8"),
        (lambda: cj.optimizer(weight_decay=-1), "weight_decay must be"),
        (lambda: cj.optimizer().init(jnp.arange(3)), "params must be floating-point"),
        (lambda: train(cj.optimizer(), LOSS, START, 1, side=2), "side must be one boolean"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_traced_side_out_of_range_is_counted_and_not_used():
    tx = cj.optimizer()
    step = jax.jit(lambda side: tx.update(TARGET, tx.init(START), START, side=side)[1])
    assert (step(7).bad_sides, step(0).bad_sides, step(True).bad_sides) == (1, 0, 0)
    assert_same(step(7).coordinates, step(None).coordinates)


def test_a_partition_may_give_it_no_parameters():
    tx = optax.partition({"ours": cj.optimizer(), "sgd": optax.sgd(0.5)}, {"w": "sgd"})
    params = {"w": jnp.ones(2)}
    updates, _ = tx.update(params, tx.init(params), params)
    assert updates["w"].tolist() == [-0.5, -0.5]
