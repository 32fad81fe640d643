"""What release 0.2.0 stored opens whole, and goes on as well as it did under that release."""

import pickle

import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.models.rule.splits import Node

from helpers import assert_close, assert_same
from stored import FIXTURES, from_orbax, unzipped
from stored_release import (
    ESTIMATORS,
    MODELS,
    NEW,
    OPTIMIZERS,
    TARGETS,
    X,
    served,
    served_while_learning,
    sparse,
)
from stored_training import BATCHES, START, TRAINED, go_on

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
RELEASED = dict(np.load(FIXTURES / "release-0.2.npz"))


def loaded(name, like, folder):
    (folder / "file").write_bytes(unzipped(name))
    return cj.load(folder / "file", like)


@pytest.fixture(scope="module")
def fresh():
    return {name: model.init(X.shape[1]) for name, model in MODELS.items()}


@pytest.fixture(scope="module")
def states(fresh, tmp_path_factory):
    return loaded("models-0.2.ckpt.gz", fresh, tmp_path_factory.mktemp("models"))


@pytest.fixture(scope="module")
def untrained():
    return {name: (START, tx.init(START)) for name, tx in OPTIMIZERS.items()}


@pytest.fixture(scope="module")
def trained(untrained, tmp_path_factory):
    return loaded("trained-0.2.ckpt.gz", untrained, tmp_path_factory.mktemp("trained"))


def test_a_model_of_the_same_shapes_is_told_from_the_right_one(tmp_path):
    arrays = from_orbax("models-0.2-orbax.zip", tmp_path, None)["counts"]
    other = MODELS["counts"].replace(categorical=(0, 1))
    with pytest.raises(ValueError, match="the state is of another model than regressor"):
        other.init(X.shape[1]).restored(arrays)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_as_it_did(name, states):
    predictions = MODELS[name].predict(states[name], X[NEW], sparse=sparse(name, NEW))
    assert_close(predictions, RELEASED[f"{name} frozen"], 1e-5)


def test_a_model_forgets_its_last_row_and_the_rows_that_were_alone_in_a_node(states):
    for state in states.values():
        parts = state.parts()
        last, nodes = parts.columns.last, Node.of(np.asarray(parts.terms["trees"].splits.table))
        assert (np.less(last.low, last.high) | np.equal(last.high, 0)).all()
        is_number = nodes.columns < state.layout.numbers
        assert not nodes.first[is_number & (nodes.first == nodes.second)].any()
        assert not np.any(parts.columns.origin.low)


def test_orbax_gives_the_same_models(fresh, states, tmp_path):
    arrays = from_orbax("models-0.2-orbax.zip", tmp_path, None)
    assert_same({name: fresh[name].restored(arrays[name]) for name in MODELS}, states)


def assert_no_spike(name, predictions):
    """No 50 rows are much worse than in that release, and all together are hardly so."""
    y = TARGETS[name][NEW]

    def losses(own):
        if own.ndim == 1:
            return np.square(own - y)
        codes = np.searchsorted(np.unique(TARGETS[name]), y) if y.dtype.kind == "U" else y
        return -np.log(own[np.arange(len(y)), codes.astype(int)])

    both = np.asarray(predictions), RELEASED[f"{name} learning"]
    ours, theirs = (losses(own).reshape(-1, 50).mean(axis=1) for own in both)
    assert (ours < 1.1 * theirs).all()
    assert ours.mean() < 1.05 * theirs.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_goes_on_learning_with_no_spike(name, states):
    result = MODELS[name].run(X[NEW], TARGETS[name][NEW], states[name], sparse=sparse(name, NEW))
    assert_no_spike(name, result.predictions)
    if MODELS[name].quantiles:
        both = result.quantiles, RELEASED["quantiles learning"]
        errors = TARGETS[name][NEW, None] - np.array(both)
        ours, theirs = np.mean(errors * (np.array(MODELS[name].quantiles) - (errors < 0)), (1, 2))
        assert ours < 1.05 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_predicts_as_it_did_and_goes_on_learning(name):
    estimator = pickle.loads(unzipped(f"{name}-0.2.pickle.gz"))
    assert_close(served(estimator, NEW), RELEASED[f"{name} frozen"], 1e-9)
    estimator = pickle.loads(pickle.dumps(estimator))
    assert_no_spike(name, served_while_learning(estimator, TARGETS[name]))


@pytest.mark.slow
def test_an_estimator_drops_its_rare_texts_and_can_gain_a_key():
    """The fixture has a model of 300 events, some of those, and what it predicted for them."""
    stored = unzipped("customers-0.2.pickle.gz")
    estimator, events, predictions = pickle.loads(stored)
    again = pickle.dumps(estimator)
    for secret in (b"user107@example.org", b"customer107", b"100000107"):
        assert secret in stored
        assert secret not in again
    assert "Bath" in [own.label for own in estimator.explain().labels]
    assert_close(estimator.predict(events), predictions, 1e-9)
    estimator.partial_fit(events[0] | {"new": 1}, predictions[0])
    assert_close(estimator.predict(events), predictions, 0.1)


def test_orbax_gives_the_same_optimizers(untrained, trained, tmp_path):
    arrays = from_orbax("trained-0.2-orbax.zip", tmp_path, None)
    for name, (_, state) in untrained.items():
        assert_same(state.restored(arrays[name][1]), trained[name][1])


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_goes_on_as_it_did(name, trained):
    """Training magnifies rounding, so only its first steps can be the same on any machine."""
    _, losses = go_on(OPTIMIZERS[name], *trained[name], BATCHES[TRAINED:])
    released = RELEASED[f"{name} learning"]
    np.testing.assert_allclose(losses[:5], released[:5], rtol=1e-2)
    assert losses.max() < 1.5 * released.max()
    assert losses[-20:].mean() < 1.1 * released[-20:].mean()
