"""The models' methods agree with one another, under transformations and across checkpoints."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest

import ctw_jax as cj

from helpers import assert_close, assert_same
from shared_models import BINARY, PLAIN, SEVERAL, assert_only_counted

ROWS = 200
X = np.random.default_rng(0).normal(size=(ROWS, 3)) * [1, 100, 0.01] + [0, 5, 1]
NUMBERS = 1000 + X[:, 0] * X[:, 1]
CASES = {
    "regressor": (PLAIN, NUMBERS),
    "classifier": (SEVERAL, np.digitize(NUMBERS, [950, 990, 1010, 1050])),
}
both = pytest.mark.parametrize(("model", "y"), CASES.values(), ids=CASES)


@pytest.mark.parametrize(
    ("model", "y", "donate"),
    [
        (*CASES["regressor"], False),
        (*CASES["regressor"], True),
        (*CASES["classifier"], True),
        pytest.param(*CASES["classifier"], False, marks=pytest.mark.slow),
    ],
)
def test_a_live_loop_gives_the_predictions_of_run(model, y, donate):
    state, predictions = model.init(3), []
    for row, target in zip(X, y, strict=True):
        predictions.append(model.predict(state, row))
        old, state = state, model.update(state, row, target, donate=donate)
    assert old.packed().loose["terms.trees.bettors.table"].is_deleted() == donate
    assert_close(np.array(predictions), model.run(X, y).predictions)


@both
def test_a_prediction_knows_neither_its_target_nor_other_rows(model, y):
    whole = model.run(X, y)
    other = model.run(X, np.concatenate([y[:100], y[:100]]))
    assert_same(other.predictions[:101], whole.predictions[:101])
    together = model.predict(whole.state, X)
    assert_same(model.predict(whole.state, X[::-1])[::-1], together)
    assert_close(model.predict(whole.state, X[7]), together[7], 1e-6)


@both
def test_chunks_and_checkpoints_give_the_predictions_of_one_run(model, y, tmp_path):
    first, like = model.run(X[:100], y[:100]), model.init(3)
    cj.save(tmp_path / "file", first.state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", first.state)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "orbax", like)
    whole = model.run(X, y)
    for state in (first.state, cj.load(tmp_path / "file", like), from_orbax):
        rest = model.run(X[100:], y[100:], state)
        assert_same((rest.predictions, rest.state), (whole.predictions[100:], whole.state))


def test_a_state_is_refused_by_another_model(tmp_path):
    cj.save(tmp_path / "file", state := PLAIN.init(3))
    with pytest.raises(cj.CheckpointError, match="holds a state of regressor"):
        cj.load(tmp_path / "file", BINARY.init(3))
    with pytest.raises(ValueError, match="state is of regressor"):
        BINARY.predict(state, X[0])


@both
def test_a_nan_target_is_predicted_and_teaches_nothing(model, y):
    gaps = np.arange(ROWS) % 2 == 0
    with_gaps, without = model.run(X, np.where(gaps, np.nan, y)), model.run(X[~gaps], y[~gaps])
    assert np.isfinite(with_gaps.predictions).all()
    assert_same(with_gaps.predictions[~gaps], without.predictions)
    assert (with_gaps.state.skipped, with_gaps.state.bad_labels) == (100, 0)


@pytest.mark.parametrize("label", [5, -1, 0.5, np.inf])
def test_a_label_out_of_range_is_an_error(label):
    with pytest.raises(ValueError, match="whole numbers from 0 to 4"):
        SEVERAL.update(SEVERAL.init(3), X[0], label)
    with pytest.raises(ValueError, match="whole numbers from 0 to 4"):
        SEVERAL.run(X[:2], [0, label])


@pytest.mark.slow
def test_under_jit_it_is_counted_even_if_there_is_room_for_it():
    state, update = SEVERAL.init(3), jax.jit(SEVERAL.update)
    for label in (5, 6, -1, 0.5, np.inf):
        assert_only_counted(state, update(state, X[0], np.float32(label)))


def test_targets_that_it_cannot_serve_draw_a_warning():
    with pytest.warns(cj.BadInputWarning, match="y has inf"):
        assert PLAIN.run(X, np.append(NUMBERS[1:], np.inf)).state.bad_labels == 1
    with pytest.warns(cj.BadInputWarning, match="too fine for predictions in float32"):
        PLAIN.run(X, 1e9 + X[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: PLAIN.predict(s, X[:, :2]), "x has 2 features, but the state has 3"),
        (lambda s: jax.jit(PLAIN.update)(s, X[0, :1], 1.0), "x has 1 features"),
        (lambda s: PLAIN.update(s, X, NUMBERS[1:]), "one target for each row"),
        (lambda s: PLAIN.predict_quantiles(s, X), "has no quantiles"),
        (lambda s: cj.regressor(quantiles=(5, 95)), "levels between 0 and 1"),
        (lambda s: cj.regressor(quantiles=(0.5, 0.5)), "has a level twice"),
        (lambda s: cj.regressor(memory=0.99), "memory is a number of rows"),
        (lambda s: cj.regressor(categorical=[3]).init(3), "there are only 3 features"),
        (lambda s: PLAIN.run(X[:, 0], NUMBERS), "X must be a matrix"),
        (lambda s: PLAIN.run(X, NUMBERS[:, None]), "one target for each row"),
        (lambda s: PLAIN.run(pd.DataFrame({"town": ["Bath"]}), [1.0]), "column 'town'"),
        (lambda s: SEVERAL.run(X[:1], ["cat"]), "use ctw_jax.estimators"),
        (lambda s: PLAIN.predict(PLAIN.run(X, NUMBERS), X), "state must come from"),
        (lambda s: cj.classifier(1), "classes must be at least 2"),
        (lambda s: cj.regressor(trees=0), "trees must be at least 1"),
        (lambda s: cj.regressor(depth=22).init(3), r"needs 31,\d{3},\d{3},\d{3} bytes"),
        (lambda s: cj.explain(s, ["a"]), "names has 1 entries for 3 features"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(PLAIN.init(3))


def test_a_float64_state_is_not_narrowed_in_silence():
    with jax.enable_x64():
        state = PLAIN.init(3)
    with pytest.raises(ValueError, match="enable_x64"):
        PLAIN.predict(state, X[0])


@pytest.mark.slow
def test_vmap_plays_256_streams_as_if_each_were_alone():
    model = cj.regressor(trees=2, depth=3)
    x, ys = np.float32(X), np.float32(np.arange(256)[:, None] * X[:, 0] ** 2)
    batch = jax.vmap(model.run, (None, 0))(x, ys)
    for i in (1, 255):
        assert_close(batch.predictions[i], model.run(x, ys[i]).predictions)
    states = jax.vmap(model.update, (0, None, 0))(batch.state, x[0], ys[:, 0])
    last = model.update(jax.tree.map(lambda leaf: leaf[-1], batch.state), x[0], ys[-1, 0])
    assert_close(jax.tree.map(lambda leaf: leaf[-1], states), last)


@pytest.mark.slow
def test_the_seed_decides_the_trees_and_may_be_traced():
    def predictions(seed):
        return cj.regressor(trees=2, depth=3, seed=seed).run(X, NUMBERS).predictions

    traced = jax.vmap(predictions)(jnp.arange(2))
    assert_close(traced[1], predictions(1))
    assert not np.allclose(traced[0], traced[1])


def test_a_frame_whose_columns_have_moved_is_refused(tmp_path):
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    cj.save(tmp_path / "file", PLAIN.run(frame, NUMBERS).state)
    state = cj.load(tmp_path / "file", PLAIN.init(3))
    moved = frame[["a", "c", "b"]]
    for call in (
        lambda: PLAIN.predict(state, moved),
        lambda: PLAIN.update(state, moved.iloc[0], 1.0),
        lambda: PLAIN.run(moved, NUMBERS, state),
    ):
        with pytest.raises(ValueError, match="column 'c' is in place 1, but it was in place 2"):
            call()
    renamed = frame.rename(columns={"a": "age"})
    assert_same(PLAIN.predict(state, renamed), PLAIN.predict(state, X))


@both
def test_a_masked_target_is_an_unknown_one(model, y):
    gaps = np.arange(ROWS) % 3 == 0
    assert_same(model.run(X, np.ma.array(y, mask=gaps)), model.run(X, np.where(gaps, np.nan, y)))
