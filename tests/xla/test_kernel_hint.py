"""The fast path gives the plain scan's results, and never fails where that would work."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, assert_close, python, regression, slow, slow_but_for

pytestmark = [
    pytest.mark.users_compiler,
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::ctw_jax.BadInputWarning"),
]
DATA = regression(30)
# What the emitter makes of a loss does not depend on the learner, and this one compiles quickly.
LIGHT = cj.ogd(0.3, cj.markov(1, AXIS))


def matrix(n, dtype=float):
    return jnp.asarray(np.random.default_rng(n).normal(size=(n, n)) / n, dtype)


TERMS = {
    "scatter": lambda v: jnp.zeros(5).at[jnp.array([0, 2, 2])].add(v).max(),
    "index": lambda v: v[jnp.array([2, 0])].prod(),
    "sort": lambda v: jnp.sort(v)[1],
    "dot": lambda v: v @ v,
    "small matmul": lambda v: jnp.tanh(jnp.resize(v, (8, 8)) @ matrix(8)).mean(),
    "middling matmul": lambda v: jnp.tanh(jnp.tile(v, (60, 20)) @ matrix(60)).mean(),
    "float32 matmul": lambda v: (jnp.tile(v, (33, 11)).astype("f") @ matrix(33, "f")).sum(),
    "matrix-vector": lambda v: jnp.tanh(matrix(60, "f") @ jnp.tile(v, 20).astype("f")).mean(),
    "large matmul": lambda v: jnp.tanh(jnp.tile(v, (300, 100)) @ matrix(300)).mean(),
    "middling sum": lambda v: jnp.tanh(v.astype("f")[:, None] * jnp.ones((1, 1300), "f")).mean(),
    "large sum": lambda v: jnp.tanh(v[:, None] * jnp.linspace(0, 1, 30_000)).mean(),
    "bfloat16": lambda v: (matrix(3, jnp.bfloat16) @ v.astype(jnp.bfloat16))[0],
    "solve": lambda v: jnp.linalg.solve(jnp.eye(3) + jnp.outer(v, v), v).sum(),
    "fft": lambda v: jnp.fft.fft(v)[1].real,
    "branch": lambda v: jax.lax.cond(v[0] > 0, lambda: v.sum(), lambda: 0.0),
    "switch": lambda v: jax.lax.switch((v > 0).sum(), [jnp.sum, lambda _: 1.0, jnp.max], v),
    "callback with no operand": lambda v: jax.debug.callback(lambda: None) or 0.0,
    "constant": lambda v: 0.0,
}


def losses(loss, data=DATA, learner=LIGHT):
    return cj.run(learner, loss, jnp.zeros(3), data).losses


def plain_losses(loss, data=DATA, learner=LIGHT):
    def step(state, example):
        value, grad = jax.value_and_grad(loss)(learner.predict(state), example)
        return learner.update(state, grad), value

    return jax.lax.scan(step, learner.init(jnp.zeros(3)), data)[1]


def looped_losses(loss):
    """A Python loop, in which all the losses share the learner's compiled steps."""
    state, found = LIGHT.init(jnp.zeros(3)), []
    value_and_grad = jax.jit(jax.value_and_grad(loss))
    for example in zip(*DATA, strict=True):
        value, grad = value_and_grad(LIGHT.predict(state), example)
        state = LIGHT.update(state, grad)
        found.append(value)
    return np.array(found)


@pytest.mark.parametrize("term", slow_but_for(TERMS, "scatter", "middling sum"))
def test_any_loss_compiles(term):
    def loss(w, example):
        return cj.losses.absolute(w, example) + 0.1 * TERMS[term](jnp.tanh(w) * example[0])

    expected = looped_losses(loss)
    assert_close(losses(loss), expected)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, -leaf]), DATA)
    assert_close(jax.vmap(lambda data: losses(loss, data))(batch)[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 40, 2000])
def test_a_matrix_product_that_vmap_makes_large(size):
    def total(wealth):
        return losses(lambda w, e: jnp.abs(e[0] @ w - e[1]), learner=cj.ctw(2, AXIS, wealth)).sum()

    assert_close(jax.vmap(total)(jnp.ones(size)), np.full(size, total(1.0)))


@pytest.mark.slow
def test_inputs_that_are_unused_constant_or_empty():
    data = (*DATA, np.ones((30, 2)), np.ones((30, 0)))
    expected = plain_losses(cj.losses.absolute)
    for some in (data[:3], data):
        run = jax.jit(lambda some=some: losses(lambda w, e: cj.losses.absolute(w, e[:2]), some))
        assert_close(run(), expected)
    assert_close(losses(cj.losses.absolute, jax.tree.map(lambda x: x[:1], DATA)), expected[:1])


POINTS = np.array([0.5, 0.9])


def total_loss(way):
    return lambda c: way(lambda w, e: jnp.logaddexp(0, c * w @ e[0] - e[1])).sum()


@functools.cache
def plain_derivatives():
    """The plain scan's total at `POINTS`, with two derivatives that are taken in forward mode."""
    value = total_loss(plain_losses)
    slope = jax.jacfwd(lambda c: (value(c),) * 2, has_aux=True)

    def all_three(c):
        (first, zeroth), (second, _) = jax.jvp(slope, (c,), (1.0,))
        return zeroth, first, second

    return jax.vmap(all_three)(POINTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "order"),
    [
        (lambda f: jax.vmap(jax.grad(f)), 1),
        (lambda f: jax.grad(lambda x: jax.vmap(jax.jit(f))(x).sum()), 1),
        (lambda f: jax.vmap(jax.jacfwd(jax.grad(f))), 2),
        (lambda f: jax.grad(lambda x: jax.lax.map(jax.checkpoint(f), x).sum()), 1),
        (lambda f: jax.jit(lambda x: jax.lax.map(f, x)), 0),
        (lambda f: lambda x: jax.lax.map(lambda c: jax.lax.cond(c > 0, f, jnp.sin, c), x), 0),
    ],
)
def test_transformations_of_a_loss_that_closes_over_a_tracer(transform, order):
    assert_close(transform(total_loss(losses))(POINTS), plain_derivatives()[order], 1e-8)


@pytest.mark.parametrize("way", [losses, slow(plain_losses)])
@pytest.mark.parametrize(
    "learner", [cj.ctw(12, AXIS), slow(cj.forest(12)), slow(cj.kt(cj.markov(13, AXIS)))]
)
def test_no_round_copies_the_table(way, learner):
    """That would make a round O(2**depth)."""
    program = jax.jit(lambda learner, data: way(cj.losses.absolute, data, learner))
    assert_no_copy(program.lower(learner, DATA), 8192)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "rows"),
    [
        (cj.given_ctw([20, 20, 20]), 8422),
        (cj.ctw(8, cj.bin_quantizer(0, [-0.1, 0.1]), symbols=3), 9842),
        (cj.normalized(cj.ctw(12, AXIS)), 8192),
    ],
    ids=repr,
)
def test_no_round_copies_a_wide_or_a_wrapped_tree(learner, rows):
    side = np.arange(90).reshape(30, 3) % 20 if learner.takes_side else None
    program = jax.jit(
        lambda data: cj.run(learner, cj.losses.absolute, 0 * data[0][0], data, side=side)
    )
    assert_no_copy(program.lower(DATA), rows)


def assert_no_copy(lowered, rows):
    blocks = lowered.compile().as_text().split("\n\n")
    bodies = set(re.findall(r"body=(%[\w.-]+)", "".join(blocks)))
    loops = [block for block in blocks if block.split()[:1] and block.split()[0] in bodies]
    assert any(str(rows) in loop for loop in loops)
    assert not [loop for loop in loops if re.search(rf"{rows}[^=\n]* copy\(", loop)]


@pytest.mark.slow
def test_the_plain_scan_serves_where_the_hint_is_gone():
    printed = python(
        "-c",
        "import sys, numpy, optax\n"
        "sys.modules['jax.experimental.xla_metadata'] = None\n"
        "import ctw_jax as cj\n"
        "print(cj.run(cj.kt(), cj.losses.linear, 0.0, -numpy.ones(3), actions=True).actions[-1])",
    )
    assert float(printed) == pytest.approx(1)
