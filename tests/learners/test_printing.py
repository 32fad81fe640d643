import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import LEARNERS, Momentum, assert_close, gradients, play

NAMES = vars(cj) | {"Momentum": Momentum}


@pytest.mark.parametrize(
    "call",
    [
        "kt()",
        "kt(given(24), init_wealth=1e-05, max_grad_norm='auto')",
        "kt(markov(2, axis_quantizer(-1)), init_wealth=0.3)",
        "kt(suffix_tree(['+', '+-', '--']), max_grad_norm=2.5)",
        "ctw(5)",
        "ctw(3, sign_quantizer([0.1, -2.0]))",
        "ctw(2, bin_quantizer(0, [-0.5, 0.5]), symbols=3)",
        "normalized(kt(markov(1, symbols=4)))",
        "given_ctw([24, 2, 7], init_wealth=2.0)",
        "forest(5)",
        "forest(2, [[1.0, 0.0], [0.5, 0.5]], combine='addition', init_wealth=2.0)",
        "forest(2, [axis_quantizer(0), axis_quantizer(1)], max_grad_norm='auto')",
        "mixture([kt(), forest(1)], weights=[1.0, 3.0], init_wealth=7.0)",
        "addition([ogd(0.1, given(2), max_grad_norm=5.0), dfeg(delta=2.0), adanormal()])",
        "tree_addition(Momentum(rate=0.1), 2, axis_quantizer(0))",
    ],
)
def test_a_learner_prints_as_the_call_that_made_it(call):
    assert repr(eval(call, NAMES)) == call


@pytest.mark.parametrize("name", LEARNERS)
def test_what_a_learner_prints_makes_it_again(name):
    again = eval(repr(LEARNERS[name]), NAMES)
    assert jax.tree.structure(again) == jax.tree.structure(LEARNERS[name])
    assert_close(again, LEARNERS[name], 1e-12)


def test_large_traced_and_stacked_numbers_and_functions_print_briefly():
    assert repr(cj.forest(2, np.ones((8, 100)))) == "forest(2, <float32[8, 100]>)"
    assert repr(cj.ctw(1, jnp.sum)) == "ctw(1, sum)"
    printed = []
    jax.eval_shape(lambda wealth: printed.append(repr(cj.kt(init_wealth=wealth))), 2.0)
    assert printed == ["kt(init_wealth=<float32[]>)"]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), cj.ogd(0.1), cj.ogd(0.2))
    assert repr(stacked).startswith("ogd([0.1, 0.2], ")


def test_a_state_and_a_result_print_in_a_few_lines():
    result = jax.eval_shape(lambda: play(cj.forest(5), gradients()))
    result = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), result)
    state = (
        "State(mixture(forest of ctw(depth=5)), origin=<float32[3]>, memory=<8,596 bytes>, "
        "skipped=0, clipped=0, bad_sides=0)"
    )
    assert repr(result.state) == state
    assert repr(result).splitlines() == [
        "Result(",
        "    losses=<float32[60]>,",
        f"    state={state},",
        "    actions=<float32[60, 3]>,",
        ")",
    ]
    for odd in (jax.eval_shape(lambda: result), jax.tree.map(lambda _: None, result)):
        assert len(repr(odd).splitlines()) <= 5
