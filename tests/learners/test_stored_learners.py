"""The states of release 0.2.0 open, and go on learning."""

import jax
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.contexts import records

from helpers import assert_close, assert_same, slow_but_for
from stored import FIXTURES, from_orbax
from stored_learners import LEARNED, NAMES, TRANSFORMATIONS, Y, fresh_states, learn, train

NEXT = slice(LEARNED, LEARNED + 60)


def test_a_checksum_with_no_bearing_is_still_compared():
    record = records.recorded_directions("directions", np.eye(2))
    assert records.are_alike(records.recorded("directions", np.eye(2)), record)
    assert not records.are_alike(records.recorded("directions", -np.eye(2)), record)


@pytest.fixture(scope="module")
def states():
    # A copy has no record of its quantizers. That release's record of random ones needs its jax.
    return cj.load(FIXTURES / "learners-0.2.ckpt", jax.tree.map(lambda x: x, fresh_states()))


@pytest.fixture(scope="module")
def released():
    return dict(np.load(FIXTURES / "learners-0.2.npz"))


@pytest.mark.parametrize("name", slow_but_for(NAMES, "ctw", "kt-auto", "normalized"))
def test_in_the_unit_ball_a_learner_plays_what_it_would_have(name, states, released):
    assert_close(learn(name, NEXT, states[name]).actions, released[name], 1e-5)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_so_do_the_optax_forms(name, states, released):
    assert_close(train(name, NEXT, states[name])[1], released[name], 1e-5)


@pytest.mark.slow
def test_so_do_a_batch_and_the_intervals(states, released):
    actions = jax.vmap(lambda state: learn("forest", NEXT, state).actions)(states["batch"])
    assert_close(actions[1], released["forest"], 1e-5)
    assert_close(cj.intervals(Y[NEXT], state=states["intervals"]).radius, released["intervals"])


def test_a_learner_that_was_clipping_goes_on_with_no_spike(states):
    """The noise has a mean size of 0.8, and the targets one of 1.5."""
    with pytest.warns(cj.BadInputWarning, match="clipped"):
        losses = learn("ctw", slice(LEARNED, None), states["raw"], units=10).losses
    assert losses.reshape(-1, 50).mean(axis=1).max() < 1.5 * 0.8


def test_orbax_gives_the_same_states_through_restored(states, tmp_path):
    stored, fresh = from_orbax("learners-0.2-orbax.zip", tmp_path, None), fresh_states()
    for name in [*NAMES, "raw", "batch"]:
        assert_same(fresh[name].restored(stored[name]), states[name])
    for name in TRANSFORMATIONS:
        assert_same(fresh[name][1].restored(stored[name][1]), states[name][1])
    with pytest.raises(ValueError, match="only one of the two states has"):
        fresh["kt"].restored(stored["ctw"])
    with pytest.raises(ValueError, match="has the shape"):
        fresh["forest"].restored(stored["batch"])


@pytest.mark.flax
def test_flax_restores_a_state_that_has_no_estimate_of_scale():
    from flax import serialization

    limited, default = (cj.as_optax(cj.kt(max_grad_norm=limit)) for limit in (1, None))
    stored, expected = (tx.update(0.5, tx.init(0.0), 0.0)[1] for tx in (limited, default))
    found = serialization.from_bytes(default.init(0.0), serialization.to_bytes(stored))
    assert_same(found, expected)
