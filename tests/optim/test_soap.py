"""The direction of `ctw_soap`. The other files here test it beside `ctw_adam`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj
from ctw_jax.optim.rate_free import adam, layers, matrices, soap

from helpers import all_finite, assert_close
from stored import FIXTURES
from training import DEFAULTS, train

RNG = np.random.default_rng(0)
TX = DEFAULTS["ctw_soap"]


@jax.jit
def directions(grads):
    """The direction after each gradient, and the last state."""
    start = soap.init(jax.tree.map(lambda x: x[0], grads))
    state, found = jax.lax.scan(lambda state, g: soap.update(g, state)[::-1], start, grads)
    return found, state


def state_size(tx, params):
    state = jax.eval_shape(tx.init, params)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))


def plain_directions(grads):
    """The same in NumPy, for the first steps, at each of which the bases are renewed."""
    covariances, bases = [0, 0], [np.eye(n) for n in grads[0].shape]
    mean = square = np.zeros_like(grads[0])
    for t, g in enumerate(grads, 1):
        covariances = [
            soap.FADING * c + x @ x.T for c, x in zip(covariances, (g, g.T), strict=True)
        ]
        left, right = (np.linalg.eigh(c)[1] for c in covariances)
        square = (left.T @ bases[0]) ** 2 @ square @ (bases[1].T @ right) ** 2
        square = np.maximum(square, (1 - soap.B2) * soap.FLOOR**2 * np.trace(covariances[0]) / t)
        square = soap.B2 * square + (1 - soap.B2) * (left.T @ g @ right) ** 2
        bases, mean = (left, right), adam.B1 * mean + (1 - adam.B1) * g
        ahead = adam.B1 * mean / (1 - adam.B1 ** (t + 1)) + (1 - adam.B1) * g / (1 - adam.B1**t)
        yield left @ (left.T @ ahead @ right / np.sqrt(square / (1 - soap.B2**t))) @ right.T


def test_it_is_adam_in_the_eigenbasis_for_each_matrix_of_a_stack(x64):
    grads = list(RNG.normal(size=(2, 12, 4, 4)))
    for found, own in zip(directions(grads)[0], grads, strict=True):
        assert_close(found, np.array(list(plain_directions(own))), 1e-6)


def test_vectors_scalars_and_matrices_that_are_too_wide_get_adams_direction():
    grads = [RNG.normal(size=(5, *shape)) for shape in [(), (7,), (513, 1)]]
    plain = optax.scale_by_adam(adam.B1, soap.B2, adam.EPS, nesterov=True)
    start = plain.init([x[0] for x in grads])
    _, expected = jax.lax.scan(lambda state, g: plain.update(g, state)[::-1], start, grads)
    assert_close(directions(grads)[0], expected)


@pytest.mark.parametrize(
    ("shape", "matrix"),
    [
        ((3, 3, 16, 32), (144, 32)),
        ((64, 4, 16), (64, 64)),
        ((4, 16, 64), (64, 64)),
    ],
    ids=["convolution", "queries", "attention's output"],
)
def test_an_array_is_folded_into_its_squarest_matrix(shape, matrix):
    assert layers.folded(shape) == matrix


@pytest.mark.parametrize(("shape", "copies"), [((50_000, 512), 3.3), ((512, 512), 7.3)], ids=str)
def test_the_states_size(shape, copies):
    size = state_size(TX, jax.ShapeDtypeStruct(shape, "float32"))
    assert size / (4 * np.prod(shape)) == pytest.approx(copies, abs=0.06)


def test_a_gradient_of_rank_one_or_zero_gives_no_direction_out_of_rounding_error():
    rank_one = np.outer(RNG.normal(size=6), RNG.normal(size=5))
    found, state = directions(np.float32([0 * rank_one] * 3 + [rank_one] * 297))
    assert all_finite(state)
    np.testing.assert_array_equal(found[:3], 0)
    found = found[3:] / np.linalg.norm(found[3:], axis=(1, 2), keepdims=True)
    assert np.abs(found - rank_one / np.linalg.norm(rank_one)).max() < 0.05


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_covariances_that_are_not_finite_are_dropped(poison):
    grad = np.float32(RNG.normal(size=(6, 5)))
    state = soap.init(grad)
    poisoned = jax.tree.map(lambda side: side + poison, state.covariances)
    assert all_finite(jax.jit(soap.update)(grad, state._replace(covariances=poisoned)))


@pytest.mark.slow
def test_it_beats_adam_where_the_inputs_are_correlated():
    rng = np.random.default_rng(0)
    mixings = np.linalg.qr(rng.normal(size=(20, 16, 16)))[0] * np.logspace(0, -3, 16)

    def losses(problem):
        mixing, target = problem

        def loss(weights):
            return jnp.sum((mixing.T @ (weights - target)) ** 2)

        return [loss(train(tx, loss, 0 * target, 400)[0]) for tx in (TX, DEFAULTS["ctw_adam"])]

    ours, adams = jax.lax.map(losses, (mixings, rng.normal(size=(20, 16, 8))))
    assert np.median(ours / adams) < 1 / 10


def test_a_state_for_other_matrices_is_refused():
    with pytest.raises(ValueError, match="no matrix may be split"):
        soap.update(np.ones((3, 4)), soap.init(np.ones((6, 4))))


@pytest.mark.parametrize("shape", [(768, 768), (768, 3072), (4096, 1024), (12, 1000, 520)], ids=str)
def test_both_wide_sides_are_rotated_in_less_than_four_times_adams_state(shape):
    params = jax.ShapeDtypeStruct(shape, "float32")
    assert min(matrices.layouts(params, matrices.WIDEST, None)[0].widths) >= 256
    assert state_size(TX, params) < 4 * state_size(optax.adam(1.0), params)


def test_widest_sets_the_blocks():
    params = jax.ShapeDtypeStruct((600, 5000), "float32")
    states = [jax.eval_shape(cj.ctw_soap(widest=n).init, params) for n in (100, 5000)]
    sizes = [optax.tree.size(state.base.bases) for state in states]
    assert sizes == [6 * 100**2, 600**2 + 5000**2]


def test_blocks_of_a_side_are_rotated_apart_and_what_is_left_over_is_not_rotated():
    bases, stack = RNG.normal(size=(1, 2, 3, 3)), np.float32(RNG.normal(size=(1, 7, 7)))
    whole = jax.scipy.linalg.block_diag(*bases[0], 1.0)
    sides = matrices.Sides(np.float32(bases), np.float32(bases))
    assert_close(matrices.rotated(stack, sides)[0], whole.T @ stack[0] @ whole, 1e-5)


def test_each_layer_of_a_stack_gets_the_direction_that_it_gets_alone(x64):
    grads = RNG.normal(size=(12, 2, 4, 4))
    for layer, found in enumerate(directions(grads)[0].swapaxes(0, 1)):
        assert_close(found, np.array(list(plain_directions(grads[:, layer]))), 1e-6)


@pytest.mark.parametrize(
    ("shapes", "counts"),
    [
        ([(6, 128, 512), (6, 512), (6, 128, 4, 32), (1000, 128), (6,)], [6, 1, 6, 1, 1]),
        ([(3, 3, 16, 32), (32,)], [1, 1]),
        ([(64, 4, 16), (4, 16), (4, 16, 64)], [1, 1, 1]),
        ([(4, 64, 4, 16), (4, 4, 16, 64)], [4, 4]),
        ([(3, 64, 64), (3, 64), (3, 3, 16, 32)], [3, 1, 1]),
    ],
    ids=["scanned layers", "convolution", "attention", "as many layers as heads", "no spreading"],
)
def test_stacks_are_told_from_the_shapes(shapes, counts):
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    assert [own.number for own in layers.as_layers(params, None)] == counts


@pytest.mark.parametrize(
    "stacked", [{"deep": True, "flat": False}, lambda p: {"deep": True, "flat": False}]
)
def test_stacked_overrules_the_shapes(stacked):
    params = {"deep": jnp.ones((9, 2, 3)), "flat": jnp.ones((2, 3, 5))}
    state = jax.eval_shape(cj.ctw_soap(stacked=stacked).init, params)
    assert optax.tree.size(state.base.bases) == 9 * (2**2 + 3**2) + 6**2 + 5**2


def test_every_product_asks_a_gpu_for_full_precision():
    params = jnp.ones((8, 600))
    traced = jax.jit(TX.update).trace(params, TX.init(params), params)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert len(products) >= 4
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.benchmark
@pytest.mark.slow
def test_it_beats_adam_on_a_wide_matrix():
    mixing = jnp.asarray(RNG.normal(size=(520, 520)) / np.arange(1, 521)[:, None], "float32")
    target = np.float32(RNG.normal(size=(520, 64)))

    def loss(weights):
        return jnp.mean((mixing @ (weights - target)) ** 2)

    ours, adams = (
        loss(train(DEFAULTS[n], loss, 0.1 * target[::-1], 200)[0]) for n in ("ctw_soap", "ctw_adam")
    )
    assert ours < 0.7 * adams


def test_a_stored_state_takes_the_step_that_it_took():
    """The file has the weights and the state after 40 steps, and the next update.

    The kernel has the shape of a stack, so the default layout is another than the file's.
    """
    params = {
        "kernel": jnp.ones((2, 3, 4)),
        "matrices": [jnp.ones((3, 3))] * 2,
        "bias": jnp.ones(3),
    }
    for tx, same in [(cj.ctw_soap(stacked=False), list(params)), (TX, ["matrices", "bias"])]:
        like = params, tx.init(params), params
        weights, state, expected = cj.load(FIXTURES / "ctw_soap-v1.ckpt", like)
        found = jax.jit(tx.update)(jax.tree.map(jnp.sin, weights), state, weights)[0]
        assert_close([found[name] for name in same], [expected[name] for name in same], 1e-6)


@pytest.mark.parametrize("members", [(), (3,), (3, 2)])
def test_lapack_gets_no_batch_as_two_batches_at_once_can_hang(members):
    init, update = soap.init, soap.update
    for _ in members:
        init, update = jax.vmap(init), jax.vmap(update)
    grads = [np.ones((*members, 4, 6), np.float32)] * 2  # The two matrices make one stack.
    program = jax.jit(update).lower(grads, jax.eval_shape(init, grads)).as_text()
    operands = re.findall(r"@lapack_.syevd_ffi.* : \(tensor<(\w+)>\)", program)
    assert set(operands) == {"4x4xf32", "6x6xf32"}
