"""Pairs of labels, and sparse features. test_oracle.py has their weights and batches."""

import jax
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax._numerics.pytrees import by_dotted_path
from ctw_jax.models.rule.terms import words

from helpers import assert_close

MODEL = cj.classifier(categorical=[0, 1], sparse=True, trees=4)
ROWS, LATE = 12_000, slice(8000, None)
RNG = np.random.default_rng(0)
X = RNG.integers(0, [100, 50], (ROWS, 2))
IS_SAME_CAMP, IS_FLIPPED = X[:, 0] % 2 == X[:, 1] % 2, RNG.random(ROWS) < 0.03
# The indices differ by multiples of a large power of two, as the worst IDs do.
INDICES = RNG.random((ROWS, 100)).argsort(axis=1)[:, :5] << 20
SPARSE = INDICES, np.ones(INDICES.shape)
NOISE = 0.135  # This is the log loss of those flips.


def late_loss(result, y):
    return -np.log(result.predictions[np.arange(ROWS), 1 * y])[LATE].mean()


def test_users_are_found_to_like_the_items_of_their_own_camp():
    y = IS_SAME_CAMP ^ IS_FLIPPED
    result = MODEL.run(X, y, sparse=SPARSE)
    assert late_loss(result, y) < 1.5 * NOISE
    assert cj.explain(result.state).pairs > 0.5


@pytest.mark.slow
def test_pairs_do_no_harm_where_a_label_has_a_large_effect_and_comes_in_two_columns():
    rng = np.random.default_rng(0)
    schools = np.tile(np.arange(1500), 6)
    y = rng.normal(0, 10, 1500)[schools] + rng.normal(size=len(schools))
    x = np.column_stack([schools, schools, schools % 50])
    model = cj.regressor(categorical=[0, 1, 2], trees=4)
    state = model.init(3)
    shut = state.restored(by_dotted_path(state) | {"terms.pairs.power": np.float32(1e30)})
    errors = [np.mean((model.run(x, y, own).predictions - y)[3000:] ** 2) for own in (state, shut)]
    assert errors[0] < 1.01 * errors[1]


def test_the_word_that_matters_is_found_and_pairs_that_mean_nothing_cost_nothing():
    y = (INDICES == 7 << 20).any(axis=1) ^ IS_FLIPPED
    result = MODEL.run(X, y, sparse=SPARSE)
    assert late_loss(result, y) < 1.15 * NOISE
    found = cj.explain(result.state)
    assert found.words[0].label == (7 << 20) % words.count_places(1)
    assert found.words[0].effect > 0.7
    assert found.words[0].share == pytest.approx(0.05, abs=0.01)
    state = MODEL.init(X.shape[1])
    shut = state.restored(by_dotted_path(state) | {"terms.pairs.power": np.float32(1e30)})
    assert late_loss(result, y) < 1.01 * late_loss(MODEL.run(X, y, shut, sparse=SPARSE), y)


@pytest.mark.slow
def test_rows_one_by_one_under_jit_and_vmap_agree_with_run():
    model = cj.classifier(categorical=[0, 1], sparse=True, trees=1, depth=1)
    x, y, indices = X[:30], 1.0 * IS_SAME_CAMP[:30], INDICES[:30] << 30
    values = RNG.normal(size=(2, *indices.shape))
    many = jax.jit(jax.vmap(lambda own: model.run(x, y, sparse=(indices, own)).state))(values)
    state = model.init(2)
    for row, target, *sparse in zip(x, y, indices, values[1], strict=True):
        state = model.update(state, row, target, sparse=sparse, donate=True)
    for name in ("pairs", "words"):
        second = jax.tree.map(lambda leaf: leaf[1], many.parts().terms[name])
        assert_close(state.parts().terms[name], second, 1e-4)


@pytest.mark.parametrize(
    ("model", "sparse", "message"),
    [
        (MODEL, None, r"needs sparse=\(indices, values\)"),
        (MODEL, ([1.5], [1.0]), "sparse indices must be integers"),
        (MODEL, ([1, 2], [1.0]), "pad shorter rows with values of 0"),
        (cj.classifier(), ([1], [1.0]), "make it with sparse=True"),
    ],
)
def test_sparse_features_of_the_wrong_form_are_refused(model, sparse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.predict(model.init(2), X[0], sparse=sparse)


@pytest.mark.slow
def test_a_category_has_its_true_share_of_the_rows_while_many_words_are_in_doubt():
    rng = np.random.default_rng(0)
    shops, indices = rng.integers(4, size=(2000, 1)), rng.integers(500, size=(2000, 8))
    indices += 500 * np.arange(8)
    y = shops[:, 0] + rng.normal(size=4000)[indices].sum(axis=1)
    model = cj.regressor(categorical=[0], sparse=True)
    state = model.run(shops, y, sparse=(indices, np.ones(indices.shape))).state
    np.testing.assert_allclose([own.share for own in cj.explain(state).labels], 0.25, atol=0.03)
