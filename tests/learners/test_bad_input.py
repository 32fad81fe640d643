import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, assert_close, assert_same, gradients, play, state_after

ZEROS = np.zeros(3)
STATE = cj.kt().init(ZEROS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.ctw(-1), "depth must be at least 0"),
        (lambda: cj.markov(1.5, AXIS), "depth must be an integer"),
        (lambda: jax.jit(cj.ctw)(2), "depth .* must be static"),
        (lambda: cj.given(0), "num_states must be at least 1"),
        (lambda: cj.kt(init_wealth=0), "init_wealth must be positive"),
        (lambda: cj.forest(1, init_wealth=np.nan), "init_wealth must be positive"),
        (lambda: cj.kt(max_grad_norm="big"), "max_grad_norm must be a number or"),
        (lambda: cj.kt(1.0), "context must come from"),
        (lambda: cj.ctw(1, 0), "quantizer must be a callable"),
        (lambda: cj.axis_quantizer(0.5), "axis .* must be one integer"),
        (lambda: cj.ctw(1, symbols=1), "symbols must be at least 2"),
        (lambda: cj.ctw(1, AXIS, symbols=3), "gives .1 or -1, but symbols is 3"),
        (lambda: cj.ctw(1, cj.bin_quantizer(0, [0, 1])), "has 3 bins, so give .* symbols=3"),
        (lambda: cj.forest(1, [cj.bin_quantizer(0, [0, 1])]), "has 3 bins"),
        (lambda: cj.bin_quantizer(0, [1, 0]), "edges must be finite and rising"),
        (lambda: cj.bin_quantizer(0, []), "edges must be a list"),
        (lambda: cj.ctw(1, cj.bin_quantizer(3, [0])).init(ZEROS), "axis 3 .* out of range"),
        (lambda: cj.ctw(30, symbols=3).init(ZEROS), "Lower the depth"),
        (lambda: cj.given_ctw(24), "sizes must list"),
        (lambda: cj.given_ctw([24, 0]), "each of sizes must be at least 1"),
        (lambda: cj.given_ctw([1000] * 5).init(ZEROS), "over the limit"),
        (lambda: play(cj.given_ctw([2, 2]), gradients()), "side is missing"),
        (lambda: play(cj.given_ctw([2, 2]), gradients(), side=np.ones(60)), "2 whole number"),
        (lambda: cj.normalized(cj.kt), "learner must be a learner"),
        (lambda: cj.ogd(-1), "learning_rate must be positive"),
        (lambda: cj.dfeg(delta=0), "delta must be positive"),
        (lambda: cj.forest(1, combine="sum"), "combine must be"),
        (lambda: cj.forest(1, ZEROS), "quantizers must have one row per tree"),
        (lambda: cj.forest(1, np.eye(2)).init(ZEROS), r"quantizers has shape \(2, 2\)"),
        (lambda: cj.mixture([]), "learners is empty"),
        (lambda: cj.mixture([cj.kt(), cj.ogd(1)]), r"learners\[1\] .* needs coin bettors"),
        (lambda: cj.mixture([cj.kt()] * 2, [1, 0]), "weights must be positive"),
        (lambda: cj.mixture([cj.kt()] * 2, [1]), "weights has shape"),
        (lambda: cj.mixture([cj.kt(), cj.kt(max_grad_norm=2)]), "differ in max_grad_norm"),
        (lambda: cj.tree_addition(cj.kt, 1, AXIS), "base must be a learner"),
        (lambda: cj.ctw(1, cj.axis_quantizer(3)).init(ZEROS), "axis 3 .* out of range"),
        (lambda: cj.ctw(1, cj.sign_quantizer(np.ones(2))).init(ZEROS), "direction has shape"),
        (lambda: cj.kt().init({"w": np.arange(3)}), r"params\['w'\] must be floating-point"),
        (lambda: cj.kt().init(np.zeros(0)), "params is empty"),
        (lambda: cj.kt().update(STATE, np.zeros(4)), r"grad has shape \(4,\)"),
        (lambda: cj.kt().update(STATE, {"w": ZEROS}), "grad has structure"),
        (lambda: cj.ctw(1).predict(STATE), r"state is of kt\(\), but the learner is ctw"),
        (lambda: play(cj.ctw(1), gradients()), "side is missing"),
        (lambda: play(cj.forest(1, sides=2), gradients()), "side is missing"),
        (lambda: play(cj.forest(1, sides=2), gradients(), side=np.ones(60)), "needs 2 symbols"),
        (lambda: cj.forest(1, np.eye(3), sides=2), "not from both"),
        (lambda: cj.forest(1, sides=0), "sides must be at least 1"),
        (lambda: cj.mixture_weights(cj.kt().init(0.0)), "which is no mixture"),
        (lambda: play(cj.kt(cj.given(2)), gradients(), side=np.ones((60, 2))), "side must be one"),
        (lambda: play(cj.ctw(1, jnp.sign), gradients()), "quantizer must return one symbol"),
        (lambda: cj.log_wealth(cj.ogd(1).init(ZEROS)), "no single wealth"),
        (lambda: cj.suffix_tree(["+", "-", "+-"]), r"not proper: '-' is a suffix of '\+-'"),
        (lambda: cj.suffix_tree(["+", "-", "-"]), "not proper: '-' is there twice"),
        (lambda: cj.suffix_tree(["+", "+-"]), "not complete: '--' is missing"),
        (lambda: cj.suffix_tree([(1,), (1, -1)]), r"not complete: \(-1, -1\) is missing"),
        (lambda: cj.suffix_tree(["+", "x"]), "the suffix 'x' must be"),
        (lambda: cj.suffix_tree([]), "suffixes is empty"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("depth", [20, 40, 100])
def test_a_tree_that_is_too_large_is_refused_before_it_is_allocated(depth):
    with pytest.raises(ValueError, match=r"needs [\d,]{15,} bytes.*Lower the depth.*max_bytes"):
        cj.forest(depth).init(np.zeros(1000))


def test_the_size_limit_is_the_states_size_and_can_be_changed():
    learner = cj.ctw(5, AXIS)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(learner.init(ZEROS).memory))
    learner.init(ZEROS, max_bytes=size)
    with pytest.raises(ValueError, match=f"needs {size:,} bytes"):
        learner.init(ZEROS, max_bytes=size - 1)


@pytest.mark.parametrize(
    ("learner", "bad"),
    [(cj.kt(cj.given(2)), bad) for bad in (2, -1, 2**32, 0.5, np.nan)]
    + [(cj.ctw(2), -2), (cj.ctw(2), 2), (cj.addition([cj.kt(), cj.ogd(1, cj.given(2))]), 7)],
)
def test_a_side_out_of_range_skips_the_round_and_warns(learner, bad):
    first = 0 if "given" in learner.name else -1  # No other state may suffer, the first included.
    grads, side = gradients(), np.array([first] + [1] * 58 + [bad])
    with pytest.warns(cj.BadInputWarning, match="skipped 1 rounds whose side was out of range"):
        state = play(learner, grads, side=side).state
    assert state.bad_sides == 1
    assert_same(state.memory, state_after(learner, grads[:-1], side[:-1]).memory)


def test_a_state_out_of_range_plays_the_starting_point():
    learner = cj.kt(cj.given(2))
    state = play(learner, gradients(), side=np.arange(60) % 2).state
    assert not learner.predict(state, 2).any()


@pytest.mark.usefixtures("x64")
def test_a_traced_axis_out_of_range_is_counted():
    def bad_sides(axis):
        return play(cj.ctw(2, cj.axis_quantizer(axis)), gradients()).state.bad_sides

    assert jax.vmap(bad_sides)(np.array([2, -3, 3])).tolist() == [0, 0, 60]


@pytest.mark.parametrize("size", [2.0, 1e30, 3e38])
def test_a_long_gradient_counts_as_one_of_the_limits_length(size):
    learner, direction = cj.kt(max_grad_norm=2), np.array([1.0, -1.0, 1.0])
    clipped = learner.update(STATE, size * direction)
    assert clipped.clipped == 1
    assert_close(clipped.sums[0], -direction / 3**0.5, 1e-6)


@pytest.mark.filterwarnings("ignore::ctw_jax.BadInputWarning")
@pytest.mark.parametrize("outlier_at", [None, 0, 1, 5, 500])
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_auto_learns_squared_loss_on_unscaled_data(scale, outlier_at):
    rng = np.random.default_rng(0)
    x = scale * rng.normal(size=(5000, 3)) * [1, 3, 0.5]
    y = x @ [30.0, -20.0, 50.0] + scale * rng.normal(size=5000)
    if outlier_at is not None:
        y[outlier_at] *= 1e12
    learner = cj.ctw(2, AXIS, max_grad_norm="auto")
    result = cj.run(learner, cj.losses.squared, ZEROS, (x, y))
    assert (
        result.losses[-1000:].mean() < 2 * scale**2
    )  # the noise is scale**2, y's is 5000 times it


@pytest.mark.slow
def test_random_quantizers_are_seeded_and_serve_many_dimensions():
    rows = cj.random_quantizers(4, 5000, seed=3)
    assert_same(rows, cj.random_quantizers(4, 5000, seed=3))
    assert not np.allclose(rows, cj.random_quantizers(4, 5000, seed=4))
    grads = np.outer(np.tile([1.0, -1.0], 20), np.full(5000, 0.014))
    assert cj.log_wealth(play(cj.forest(2, rows), grads).state) > 10
