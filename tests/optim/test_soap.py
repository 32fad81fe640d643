"""The direction of `ctw_soap`. The other files here test it beside `ctw_adam`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj
from ctw_jax.optim.rate_free import adam, soap

from helpers import all_finite, assert_close
from training import DEFAULTS, train

RNG = np.random.default_rng(0)
TX = DEFAULTS["ctw_soap"]


@jax.jit
def directions(grads):
    """The direction after each gradient, and the last state."""
    start = soap.init(jax.tree.map(lambda x: x[0], grads))
    state, found = jax.lax.scan(lambda state, g: soap.update(g, state)[::-1], start, grads)
    return found, state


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
        square = np.maximum(square, (1 - soap.B2) * soap.FLOOR**2 * np.sum(g**2))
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
        ((6, 128, 128), (768, 128)),
    ],
    ids=["convolution", "queries", "attention's output", "stacked layers"],
)
def test_an_array_is_folded_into_its_squarest_matrix(shape, matrix):
    assert soap.folded(shape) == matrix


@pytest.mark.parametrize(("shape", "copies"), [((50_000, 512), 3.3), ((512, 512), 7.3)], ids=str)
def test_the_states_size(shape, copies):
    state = jax.eval_shape(TX.init, jax.ShapeDtypeStruct(shape, "float32"))
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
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
    assert all_finite(soap.update(grad, state._replace(covariances=state.covariances + poison)))


def test_it_beats_adam_where_the_inputs_are_correlated():
    mixing = np.linalg.qr(RNG.normal(size=(16, 16)))[0] * np.logspace(0, -3, 16)
    target = RNG.normal(size=(16, 8))

    def loss(weights):
        return jnp.sum((mixing.T @ (weights - target)) ** 2)

    ours, adams = (
        loss(train(DEFAULTS[n], loss, 0 * target, 400)[0]) for n in ("ctw_soap", "ctw_adam")
    )
    assert ours < adams / 10


def test_a_state_for_other_matrices_is_refused():
    with pytest.raises(ValueError, match="no matrix may be split"):
        soap.update(np.ones((3, 4)), soap.init(np.ones((6, 4))))


def test_a_stored_state_takes_the_step_that_it_took():
    """The file has the weights and the state after 40 steps, and the next update."""
    params = {
        "kernel": jnp.ones((2, 3, 4)),
        "matrices": [jnp.ones((3, 3))] * 2,
        "bias": jnp.ones(3),
    }
    like = params, TX.init(params), params
    params, state, expected = cj.load(Path(__file__).parents[1] / "fixtures/ctw_soap-v1.ckpt", like)
    assert_close(TX.update(jax.tree.map(jnp.sin, params), state, params)[0], expected, 1e-6)
