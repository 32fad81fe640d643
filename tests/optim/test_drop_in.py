"""The optimizers work wherever Adam does."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj

from helpers import all_finite, assert_close, assert_same, slow_but_for
from training import DEFAULTS, OPTIMIZERS, distance_to, every, one_and_slowly_all, train

START = {"a": jnp.zeros(3), "b": jnp.ones((2, 2))}
TARGET = {"a": jnp.array([1.0, -2.0, 0.5]), "b": jnp.full((2, 2), 3.0)}
LOSS = distance_to(TARGET)
WRAPPERS = {
    "chain": lambda make: optax.chain(optax.clip_by_global_norm(1.0), make()),
    "masked": lambda make: optax.chain(
        optax.masked(make(), {"a": True, "b": False}),
        optax.masked(optax.sgd(0.1), {"a": False, "b": True}),
    ),
    "partition": lambda make: optax.partition(
        {0: make(depth=0), 1: make(depth=2)}, {"a": 0, "b": 1}
    ),
    "MultiSteps": lambda make: optax.MultiSteps(make(), 2),
    "inject": lambda make: optax.inject_hyperparams(make, static_args="depth")(
        depth=2, weight_decay=0.0
    ),
    "apply_if_finite": lambda make: optax.apply_if_finite(make(), 5),
}
TRANSFORMATIONS = {**DEFAULTS, "as_optax": cj.as_optax(cj.forest(1, max_grad_norm="auto"))}
all_four = pytest.mark.parametrize("tx", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)


@every
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_keeps_the_types_and_takes_unknown_keywords(wrapper, name):
    tx = WRAPPERS[wrapper](OPTIMIZERS[name])

    def step(params):
        state = tx.init(params)
        return (params, state), tx.update(params, state, params, value=1.0, whatever=None)

    before, after = jax.eval_shape(step, START)
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)


@one_and_slowly_all
def test_it_trains_through_all_the_wrappers_at_once(name):
    injected = WRAPPERS["inject"](OPTIMIZERS[name])
    masked = optax.masked(OPTIMIZERS[name](depth=0), {"a": True, "b": False})
    parts = optax.partition({0: masked, 1: injected}, {"a": 0, "b": 1})
    clipped = optax.chain(optax.clip_by_global_norm(1.0), parts)
    tx = optax.MultiSteps(optax.apply_if_finite(clipped, 5), 2)
    params, _, _ = train(tx, LOSS, START, 1500, value=1.0, whatever=None)
    assert_close(params, TARGET, 1e-2)


def test_an_injected_depth_must_be_static_for_optimizer():
    with pytest.raises(TypeError, match="static_args"):
        train(optax.inject_hyperparams(cj.optimizer)(1), LOSS, START, 1)


@pytest.mark.parametrize(
    ("name", "copies"), [("optimizer", 10), ("ctw_adam", 4), ("ctw_soap", 4), ("as_optax", 1)]
)
def test_map_params_reaches_every_statistic_and_nothing_else(name, copies):
    tx = TRANSFORMATIONS[name]
    mapped = optax.tree.map_params(
        tx,
        lambda _, label: label,
        tx.init(START),
        {"a": "A", "b": "B"},
        transform_non_params=lambda _: "-",
    )
    assert "".join(jax.tree.leaves(mapped)).replace("-", "") == "AB" * copies


@all_four
def test_init_takes_shapes_in_place_of_parameters(tx):
    shapes = jax.eval_shape(lambda: START)
    assert_same(tx.init(shapes), tx.init(jax.tree.map(jnp.zeros_like, START)))


@pytest.mark.flax
@all_four
def test_flax_serializes_a_train_state(tx):
    from flax import serialization
    from flax.training.train_state import TrainState

    fresh = TrainState.create(apply_fn=None, params=START, tx=tx)
    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(LOSS)(state.params)))
    trained = step(step(fresh))
    assert_same(
        step(serialization.from_bytes(fresh, serialization.to_bytes(trained))), step(trained)
    )


@pytest.mark.slow
@every
def test_numpyros_variational_inference_finds_a_posterior(name):
    import numpyro  # It takes a second to import, which the other tests are spared.

    data = np.random.default_rng(0).normal(30, 1, 100)

    def model():
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 100))
        numpyro.sample("data", numpyro.distributions.Normal(mean, 1), obs=data)

    guide, elbo = numpyro.infer.autoguide.AutoNormal(model), numpyro.infer.Trace_ELBO(8)
    inference = numpyro.infer.SVI(model, guide, DEFAULTS[name], elbo)
    found = inference.run(jax.random.key(0), 3000, progress_bar=False).params
    assert found["mean_auto_loc"] == pytest.approx(data.mean(), abs=0.1)  # That is one deviation.
    assert found["mean_auto_scale"] == pytest.approx(0.1, rel=0.1)


X = np.random.default_rng(0).normal(size=(64, 2)).astype("float32")
Y = X[:, :1] * X[:, 1:]  # There is no noise, so a model should explain 99% of its variance.


@pytest.mark.flax
@every
def test_a_flax_nnx_model(name):
    from flax import nnx

    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, OPTIMIZERS[name](weight_decay=1e-5), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda m: jnp.mean((m(X) - Y) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    losses = [step(model, optimizer) for _ in range(500)]
    assert losses[-1] < 0.01 * Y.var()


@pytest.mark.slow
@every
def test_an_equinox_model(name):
    model, tx = eqx.nn.MLP(2, 1, 32, 1, key=jax.random.key(0)), OPTIMIZERS[name](weight_decay=1e-5)
    state, losses = tx.init(eqx.filter(model, eqx.is_array)), []

    @eqx.filter_jit
    def step(model, state):
        loss, grads = eqx.filter_value_and_grad(lambda m: jnp.mean((jax.vmap(m)(X) - Y) ** 2))(
            model
        )
        updates, state = tx.update(grads, state, model)
        return eqx.apply_updates(model, updates), state, loss

    for _ in range(500):
        model, state, loss = step(model, state)
        losses.append(loss)
    assert losses[-1] < 0.01 * Y.var()


@all_four
def test_a_whole_equinox_model_serves_as_params(tx):
    model = eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_array)

    def update(grads, arrays, whole):
        return tx.update(grads, tx.init(arrays), eqx.combine(arrays, rest) if whole else arrays)

    programs = [jax.make_jaxpr(update, 2)(arrays, arrays, whole) for whole in (True, False)]
    assert str(programs[0]) == str(programs[1])


@one_and_slowly_all
def test_scalar_empty_and_complex_leaves(name):
    target = (2.0, jnp.zeros((0, 3)), jnp.array([1 + 2j, -3j]), None)
    start = jax.tree.map(lambda leaf: 0 * leaf, target)
    params, state, _ = train(DEFAULTS[name], distance_to(target), start, 1000)
    assert_close(params, target, 1e-2)
    assert all_finite(state)


@one_and_slowly_all
@pytest.mark.usefixtures("x64")
def test_mixed_dtypes_keep_their_types_with_one_compilation_and_donation(name):
    params = {
        dtype: jnp.zeros((2, 1), dtype) for dtype in ("float16", "bfloat16", "float32", "float64")
    }
    tx, loss = OPTIMIZERS[name](weight_decay=1e-4), distance_to([2] * 4)
    chex.clear_trace_counter()

    def types(tree):
        return jax.tree.map(jax.typeof, tree)

    @chex.assert_max_traces(n=1)
    def step(params, state):
        grads = jax.grad(loss)(params)
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            updates, new = tx.update(grads, state, params)
        assert types((updates, new)) == types((params, state))
        return optax.apply_updates(params, updates), new

    state, step = tx.init(params), jax.jit(step, donate_argnums=(0, 1))
    for _ in range(500):
        params, state = step(params, state)
    floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    assert min(leaf.itemsize for leaf in floats) == 4
    assert_close([leaf.astype(float) for leaf in params.values()], [2] * 4, 2e-2)


@pytest.mark.parametrize(
    ("tx", "most"), [(cj.optimizer(1), 9), (cj.optimizer(2), 15), (cj.ctw_adam(depth=4), 3.5)]
)
def test_the_states_size(tx, most):
    params = jnp.zeros(1000)
    leaves = jax.tree.leaves(jax.eval_shape(tx.init, params))
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) <= most * params.nbytes


@pytest.mark.parametrize(
    "mask", [{"a": False, "b": True}, lambda p: jax.tree.map(lambda x: x.ndim > 1, p)]
)
def test_optimizers_weight_decay_is_an_l2_penalty_where_the_mask_says(mask):
    params, _, _ = train(cj.optimizer(weight_decay=1.0, mask=mask), LOSS, START, 1000)
    assert_close(params, {"a": TARGET["a"], "b": TARGET["b"] * 2 / 3}, 1e-2)


@pytest.mark.parametrize("name", slow_but_for(OPTIMIZERS, "ctw_adam", "optimizer"))
def test_weight_decay_may_be_a_schedule(name):
    def late(step):
        return jnp.where(step < 20, 0.0, 0.5)

    optimizers = DEFAULTS[name], OPTIMIZERS[name](weight_decay=late)
    plain, decayed = (np.asarray(train(tx, LOSS, START, 40)[2]["b"]) for tx in optimizers)
    assert_close(decayed[:20], plain[:20], 1e-5)
    assert (decayed[20] < plain[20]).all()


@all_four
def test_a_call_without_params_says_what_to_pass(tx):
    with pytest.raises(ValueError, match=r"tx.update\(grads, state, params\)"):
        tx.update(START, tx.init(START))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.ctw_adam(depth=1e-3), "depth must be an integer"),
        (lambda: cj.ctw_adam(depth=5), "depth must be at most 4"),
        (lambda: cj.ctw_adam(-1), "weight_decay must be finite and not negative"),
        (lambda: cj.ctw_adam(schedule="cosine"), "schedule must be a number or a function"),
        (
            lambda: train(cj.ctw_adam(weight_decay=0.1, mask=START), LOSS, START, 1),
            "one boolean for each array",
        ),
        (lambda: cj.ctw_adam().update(X, cj.ctw_adam().init(Y), Y), "the gradient has shape"),
        (lambda: cj.ctw_adam().update(X, cj.ctw_adam().init(Y), X), "state was made for"),
        (lambda: cj.ctw_soap(1e-3), "takes 0 positional arguments"),
        (lambda: cj.rate_free(optax.lion), "base must be an optax transformation"),
        (lambda: cj.optimizer(1e-3), "depth must be an integer"),
        (lambda: cj.optimizer(-1), "depth must be at least 0"),
        (lambda: cj.optimizer(9), "depth must be at most 8"),
        (lambda: cj.optimizer(weight_decay=-1), "weight_decay must be"),
        (lambda: cj.optimizer().init(jnp.arange(3)), "params must be floating-point"),
        (
            lambda: cj.optimizer().update(X, cj.optimizer().init(X), X, side=2),
            "side must be one boolean",
        ),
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


@all_four
def test_a_partition_may_give_it_no_parameters(tx):
    tx = optax.partition({"ours": tx, "sgd": optax.sgd(0.5)}, {"w": "sgd"})
    params = {"w": jnp.ones(2)}
    updates, _ = tx.update(params, tx.init(params), params)
    assert updates["w"].tolist() == [-0.5, -0.5]
