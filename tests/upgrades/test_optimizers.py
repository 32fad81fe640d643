"""States that an earlier release stored go on training."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import assert_close, assert_same
from stored import FIXTURES, from_orbax
from stored_training import BATCHES, START, TRAINED, go_on
from training import DEFAULTS

LIKE = {name: (START, DEFAULTS[name].init(START)) for name in ("ctw_adam", "ctw_soap")}
each = pytest.mark.parametrize("name", LIKE)
# The release that stored the states had these highest losses over the next batches.
RELEASED_HIGHEST = {"ctw_adam": 0.0912, "ctw_soap": 0.0358}


@pytest.fixture
def loaded():
    return cj.load(FIXTURES / "trained-v2.ckpt", LIKE)


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    return from_orbax("orbax-trained-v2.zip", tmp_path_factory.mktemp("orbax"), None)


@pytest.mark.slow
@each
def test_a_stored_state_goes_on_with_no_spike(name, loaded):
    _, losses = go_on(DEFAULTS[name], *loaded[name], BATCHES[TRAINED:])
    assert losses.max() < 1.5 * RELEASED_HIGHEST[name]
    assert losses[-50:].mean() < losses[:50].mean()


@each
def test_orbax_gives_the_same_state_through_restored(name, loaded, arrays):
    assert_same(LIKE[name][1].restored(arrays[name][1]), loaded[name][1])


def test_restored_refuses_the_arrays_of_another_optimizer(arrays):
    with pytest.raises(ValueError, match="only one of the two states has base/"):
        LIKE["ctw_soap"][1].restored(arrays["ctw_adam"][1])
    with pytest.raises(ValueError, match="for parameters of other shapes"):
        DEFAULTS["ctw_adam"].init(START | {"head": np.ones(3)}).restored(arrays["ctw_adam"][1])


def test_a_state_is_converted_only_once(loaded, tmp_path):
    cj.save(tmp_path / "file", loaded)
    assert_same(cj.load(tmp_path / "file", LIKE), loaded)


def test_junk_in_rows_that_were_spare_is_not_read(loaded, arrays):
    stored = arrays["ctw_adam"][1]
    junk = np.array(stored["table"])
    junk[[2, 3, 5, 6, 7, 9, 12]] = 1e3
    assert_same(LIKE["ctw_adam"][1].restored(stored | {"table": junk}), loaded["ctw_adam"][1])


def test_a_pickled_state_is_refused_until_it_is_restored(loaded, arrays):
    """A pickle gives the table in the place of the statistics."""
    params, state = loaded["ctw_adam"]
    unpickled = state._replace(statistics=arrays["ctw_adam"][1]["table"])
    with pytest.raises(ValueError, match=r"pass it to tx.init\(params\).restored"):
        jax.eval_shape(DEFAULTS["ctw_adam"].update, params, unpickled, params)
    assert_same(LIKE["ctw_adam"][1].restored(unpickled), state)


@pytest.mark.slow
def test_a_batch_of_states_is_converted_as_each_one_is(loaded, arrays):
    def doubled(tree):
        return jax.tree.map(lambda x: jnp.stack([x, x]), tree)

    found = doubled(LIKE["ctw_soap"][1]).restored(doubled(arrays["ctw_soap"][1]))
    assert_close(found, doubled(loaded["ctw_soap"][1]))
