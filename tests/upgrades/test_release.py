"""What release 0.2.0 stored opens whole, and goes on as it did under that release."""

import pickle

import numpy as np
import pytest

import ctw_jax as cj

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


def test_orbax_gives_the_same_models(fresh, states, tmp_path):
    arrays = from_orbax("models-0.2-orbax.zip", tmp_path, None)
    assert_same({name: fresh[name].restored(arrays[name]) for name in MODELS}, states)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_goes_on_learning_as_it_did(name, states):
    result = MODELS[name].run(X[NEW], TARGETS[name][NEW], states[name], sparse=sparse(name, NEW))
    assert_close(result.predictions, RELEASED[f"{name} learning"], 1e-3)
    if MODELS[name].quantiles:
        assert_close(result.quantiles, RELEASED["quantiles learning"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_predicts_and_goes_on_learning_as_it_did(name):
    estimator = pickle.loads(unzipped(f"{name}-0.2.pickle.gz"))
    assert_close(served(estimator, NEW), RELEASED[f"{name} frozen"], 1e-9)
    estimator = pickle.loads(pickle.dumps(estimator))
    assert_close(
        served_while_learning(estimator, TARGETS[name]), RELEASED[f"{name} learning"], 1e-6
    )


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
