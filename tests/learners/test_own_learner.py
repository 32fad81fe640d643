"""A learner that a user writes. The conformance suite runs another, `helpers.Momentum`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj

from helpers import AXIS, assert_close, assert_same, gradients, play, slow_but_for

pytestmark = pytest.mark.usefixtures("x64")
GRADS = gradients()


class SGD(cj.Learner):
    rate: float

    def offset(self, memory, cue):
        return memory

    def learn(self, memory, feedback):
        return memory - self.rate * feedback.flat_grad, False


class Careless(SGD):
    """It reads the raw gradient, and would also move in a round that is only padding."""

    def learn(self, memory, feedback):
        return memory - self.rate * feedback.grad + 1, jnp.array(False)


NESTINGS = {
    "alone": lambda own: own,
    "addition": lambda own: cj.addition([cj.kt(), own]),
    "tree_addition": lambda own: cj.tree_addition(own, 2, AXIS),
    "both": lambda own: cj.addition([cj.tree_addition(cj.addition([own]), 1, AXIS)]),
}


@pytest.fixture(params=slow_but_for(NESTINGS, "alone", "both"))
def nest(request):
    return NESTINGS[request.param]


def test_two_methods_make_a_learner():
    assert_close(play(SGD(0.1), GRADS).actions[1:], -0.1 * GRADS.cumsum(0)[:-1])


def test_it_adds_its_moves_in_an_addition_and_at_each_level_of_a_tree():
    own, kt = (play(learner, GRADS).actions for learner in (SGD(0.1), cj.kt()))
    assert_close(play(cj.addition([cj.kt(), SGD(0.1)]), GRADS).actions, own + kt)
    positive = np.abs(GRADS)
    tree = play(cj.tree_addition(SGD(0.1), 2, AXIS), positive).actions
    assert_close(tree, 3 * play(SGD(0.1), positive).actions)


def test_a_nan_gradient_leaves_no_trace(nest):
    learner = nest(Careless(0.1))
    state = play(learner, GRADS).state
    after = learner.update(state, jnp.array([np.nan, 1.0, 0.0]))
    assert_same(after, state.replace(skipped=jnp.int32(1)))


def test_a_stream_does_not_train_it_on_padding(nest):
    learner = nest(Careless(0.1))
    *_, last = cj.stream(learner, cj.losses.linear, jnp.zeros(3), [GRADS[:45], GRADS[45:]])
    assert_close(last.state, play(learner, GRADS).state)


def test_it_is_saved_and_loaded(nest, tmp_path):
    learner = nest(Careless(0.1))
    state = play(learner, GRADS).state
    cj.save(tmp_path / "file", state)
    assert_same(cj.load(tmp_path / "file", learner.init(jnp.zeros(3))), state)
    with pytest.raises(cj.CheckpointError, match=r"Careless.* but like is of .*SGD"):
        cj.load(tmp_path / "file", nest(SGD(0.1)).init(jnp.zeros(3)))


def test_it_is_an_optax_transformation():
    params, grads = {"w": jnp.ones((2, 2)), "b": 1.0}, {"w": jnp.eye(2), "b": -3.0}
    ours, optaxs = (
        tx.update(grads, tx.init(params), params)[0]
        for tx in (cj.as_optax(SGD(0.1)), optax.sgd(0.1))
    )
    assert_close(ours, optaxs)


def test_its_fields_may_be_swept_or_static():
    class Leaky(SGD):
        way: str = dataclasses.field(default="down", metadata={"static": True})

        def offset(self, memory, cue):
            return memory if self.way == "down" else -memory

    swept = jax.vmap(lambda rate: play(Leaky(rate, "up"), GRADS).actions)(jnp.array([0.1, 0.2]))
    assert_close(swept[1], -2 * play(SGD(0.1), GRADS).actions)


def test_it_may_read_side_and_refuse_a_round():
    class Weighted(SGD):
        name, takes_side = "weighted", True

        def accepts(self, feedback):
            return feedback.cue.side >= 0

        def learn(self, memory, feedback):
            return memory - feedback.cue.side * feedback.flat_grad, False

    weights = np.r_[np.arange(59.0), -1]
    with pytest.warns(cj.BadInputWarning, match="weighted skipped 1 rounds whose side"):
        state = play(Weighted(1.0), GRADS, side=weights).state
    assert_close(Weighted(1.0).predict(state), -weights[:-1] @ GRADS[:-1])


def with_init(self, rate):
    self.rate = rate


@pytest.mark.parametrize(
    ("body", "arguments", "message"),
    [
        ({}, (), r"Mine must define offset\(self, memory, cue\)"),
        ({"offset": SGD.offset}, (), r"Mine must define learn\(self, memory, feedback\)"),
        ({"offset": SGD.offset, "learn": lambda _, m, f: m}, (), r"return \(memory, clipped\)"),
        ({"__init__": with_init}, (0.1,), "such as `rate: float`, in place of an __init__"),
    ],
)
def test_a_mistake_draws_a_message_that_says_what_to_write(body, arguments, message):
    with pytest.raises((NotImplementedError, TypeError, AttributeError), match=message):
        play(type("Mine", (cj.Learner,), body)(*arguments), GRADS)
