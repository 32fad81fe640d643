"""A model's state is a pytree of named arrays, however it is packed between calls."""

import copy
import pickle

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import ctw_jax as cj
from ctw_jax._numerics.packing import Packed
from ctw_jax._numerics.pytrees import by_dotted_path
from ctw_jax.models.running import programs

from helpers import assert_same
from shared_models import BANDED, PLAIN

X = np.random.default_rng(0).normal(size=(50, 3))
# These are the paths under which states are stored. `parts.py` says what a change of one takes.
PATHS = """version signature bits names room.used.{numbers,categories,outputs,sparse}
counters.{skipped,refused,outliers} clock.{count,rows,typical,stamp,seed} histograms.{table,memory}
columns.mean columns.last.{low,high}
columns.origin.{seen,reading,low,high} columns.units.{seen,size,least}
gauge.{signed,base,usual,weight,count} gauge.origin.{seen,reading,low,high}
gauge.fence.{distance,last,last_error,streak,jumps,stray} gauge.fence.errors.{seen,size,least}
gauge.extent.{ends,wait} gauge.watch.{means,wait} gauge.spikes.{last,roots,mean,rows,quiet}
surge.{errors,wait} sorting.{counts,expected,last,usual_size,has_turned,evidence,span,wariness}
floor.{weight,ends,rounds,pardoned,wealth,misses,usual} floor.mean.{value,residue}
autoregression.{error,target,tail,weights,products}
terms.line.{weights,rate,sums,squares,prior,payoffs,overlap}
terms.line.covariance.{units,blocks,inverses,members,places}
terms.tails.{slopes,sizes,largest} terms.gaps.{shares,effects,curvature,prior,payoffs}
terms.centres.{centres,rows,weight,curvature} terms.centres.units.{seen,size,least}
terms.categories.{table,priors,payoffs} terms.pairs.{table,payoff,power}
terms.words.{table,prior,payoffs}
terms.trees.splits.{table,favourites,lots} terms.trees.bettors.{table,wealth}
terms.trees.quantiles.{shifts,means,shocks} terms.trees.quantiles.bettors.{table,wealth}"""


def expanded(pattern):
    stem, _, fields = pattern.removesuffix("}").partition("{")
    return [stem + field for field in fields.split(",")]


def test_the_paths_that_states_are_stored_under_stay():
    models = cj.regressor(categorical=[0, 1], quantiles=[0.5]), cj.classifier(3)
    paths = set()
    for model in (*models, cj.regressor(loss="poisson", sparse=True)):
        paths |= by_dotted_path(programs.shapes(model._layout(3).room, np.dtype("f4"))).keys()
    assert paths == {path for pattern in PATHS.split() for path in expanded(pattern)}


def test_a_file_holds_each_array_under_its_path(tmp_path):
    state = PLAIN.run(X, X[:, 0]).state
    cj.save(tmp_path / "file", {"model": state})
    with np.load(tmp_path / "file") as arrays:
        assert arrays["model/clock.rows"] == 50
        assert_same(arrays["model/terms.line.weights"], state.parts().terms["line"].weights)


def test_packing_keeps_every_value_and_type():
    tree = {
        "count": np.int32([2**31 - 1, -(2**31)]),
        "flag": np.True_,
        "fine": np.float64([1 + 2**-50]),
        "large": np.ones(5000, np.float32),
        "term": {"table": np.ones((2, 2), np.float32), "rate": np.float32(0.1)},
    }
    packed = Packed.of(tree)
    assert packed.loose.keys() == {"large", "term.table"}
    assert_same(packed.unpacked(), tree)
    assert_same(packed.read("count"), tree["count"])


def test_a_call_passes_only_a_few_arrays():
    assert len(jax.tree.leaves(BANDED.init(3).packed())) <= 8


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda state: pickle.loads(pickle.dumps(state))])
def test_a_copy_is_the_same_state(clone):
    state = PLAIN.run(X, X[:, 0]).state
    assert_same(clone(state), state)
    assert_same(PLAIN.predict(clone(state), X), PLAIN.predict(state, X))
    # A table in NumPy would be copied to the device at each call.
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(clone(state).packed()))


def test_a_state_that_was_looked_at_under_a_trace_can_be_used_after_it():
    packed = PLAIN.run(X, X[:, 0]).state
    named = jax.tree.map(np.array, PLAIN.run(X, X[:, 0]).state)
    jax.eval_shape(lambda: (packed, PLAIN.predict(named, X[0])))
    assert_same(packed, named)
    assert_same(PLAIN.predict(packed, X), PLAIN.predict(named, X))


def test_a_batch_of_states_is_refused_outside_vmap_and_by_a_single_one():
    state = PLAIN.init(3)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)
    assert batch.skipped.tolist() == [0, 0]
    assert_same(pickle.loads(pickle.dumps(batch)), batch)
    with pytest.raises(ValueError, match="state is a batch"):
        PLAIN.predict(batch, X[0])
    with pytest.raises(ValueError, match=r"the stored numbers are float32\[2\]"):
        state.restored(by_dotted_path(batch))


def test_a_model_in_the_same_room_is_told_from_the_right_one():
    arrays = by_dotted_path(BANDED.init(4))
    for other in BANDED.init(5), cj.regressor(categorical=[1], quantiles=BANDED.quantiles).init(4):
        with pytest.raises(ValueError, match="the state is of another model than regressor"):
            other.restored(arrays)


def test_orbax_refuses_it_too_when_it_is_given_a_target(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", PLAIN.init(3))
        checkpointer.wait_until_finished()
        with pytest.raises(ValueError, match=r"signature\."):
            checkpointer.restore(tmp_path / "state", PLAIN.init(5))


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_state_in_float64_is_never_narrowed_on_its_way_back():
    with jax.enable_x64():
        state = PLAIN.init(3)
    assert pickle.loads(pickle.dumps(state)).parts().clock.rows.dtype == np.float64
    as_orbax_reads_it = jax.device_put(jax.device_get(by_dotted_path(state)))
    with pytest.raises(ValueError, match=r"was in float64, so read it under jax\.enable_x64"):
        PLAIN.init(3).restored(as_orbax_reads_it)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": np.int32(5)}, "has the layout 5; upgrade"),
        ({"terms.new.table": np.ones(3)}, "has terms.new.table, which"),
        ({"columns.mean": np.ones(3)}, r"columns.mean has the shape \(3,\), not \(8,\)"),
    ],
)
def test_a_state_of_a_later_release_is_refused(changes, message):
    state = PLAIN.init(3)
    with pytest.raises(ValueError, match=message):
        state.restored(by_dotted_path(state) | changes)
