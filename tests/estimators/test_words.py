"""Free text, tags, wide sparse rows, and rows that come as dicts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ctw_jax import BadInputWarning
from ctw_jax.estimators import CTWClassifier, frames, words
from ctw_jax.estimators.reader import Reader

RNG, ROWS = np.random.default_rng(0), 1500
TOKENS = RNG.choice([f"w{k}" for k in range(60)] + ["prize"] * 4, (ROWS, 6)).tolist()
TEXTS = pd.DataFrame({"message": [" ".join(row) for row in TOKENS]})
IS_SPAM = TEXTS.message.str.contains("prize").to_numpy()


def wordy(values, declared=(), chosen=None):
    cells = frames.cells_of(pd.DataFrame({"a": pd.Series(values, dtype=object)}))
    return Reader.of(cells, ["a"], declared, chosen).has_words


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("Win, WIN £100!", "win , £ 100 !"),
        ("Große Ｓtraße", "grosse strasse"),  # noqa: RUF001
        ("हिन्दी भाषा", "हिन्दी भाषा"),
        ("免费ok", "免 费 免费 ok"),
        (["red wine", 7, None, 7], "7|red wine"),
        (None, ""),
    ],
)
def test_words_are_found_in_any_script(cell, expected):
    assert words.of_cell(cell) == (expected.split("|") if "|" in expected else expected.split())


def test_a_word_has_the_same_index_in_every_release():
    assert words.read({2: np.array(["Prize"], object)})[1] == {1542549476: (2, "prize")}


def test_the_values_tell_text_and_tags_from_labels():
    assert wordy(TEXTS.message)
    assert wordy(["免费领取大奖"])
    assert wordy(TOKENS)
    assert wordy([[1, 2], [], [3]])
    assert not wordy([f"Name{k} Surname{k}" for k in range(100)])
    assert not wordy(["agree with it strongly", "do not agree at all"] * 50)
    assert not wordy(TEXTS.message, declared=[0])
    assert not wordy(TEXTS.message, chosen=[])
    assert wordy(["one", "two"], chosen=[0])


@pytest.mark.parametrize("table", [TEXTS, pd.DataFrame({"message": TOKENS})], ids=["text", "tags"])
def test_the_word_that_matters_is_learned_and_named(table):
    model = CTWClassifier(trees=2).fit(table[:1000], IS_SPAM[:1000])
    model = pickle.loads(pickle.dumps(model))
    assert model.score(table[1000:], IS_SPAM[1000:]) > 0.98
    best = model.explain().words[0]
    assert (best.feature, best.label) == ("message", "prize")
    assert best.share == pytest.approx(IS_SPAM[:1000].mean(), abs=0.01)
    assert "message=prize" in str(model.explain())


@pytest.mark.slow
def test_a_stream_of_dicts_is_learned_as_its_frame_is():
    rows = TEXTS[:30].to_dict("records")
    by_dict, by_frame = CTWClassifier(trees=2), CTWClassifier(trees=2)
    for k, row in enumerate(rows):
        by_dict.partial_fit(row, IS_SPAM[k], classes=[False, True])
        by_frame.partial_fit(TEXTS[k : k + 1], IS_SPAM[k : k + 1], classes=[False, True])
    np.testing.assert_array_equal(by_dict.predict_proba(rows), by_frame.predict_proba(TEXTS[:30]))
    with pytest.raises(ValueError, match="put it in the first batch, with None or NaN"):
        by_dict.partial_fit(rows[0] | {"sender": "x"}, True)
    with pytest.raises(ValueError, match="list it in classes= on the first call"):
        by_dict.partial_fit(rows[0], 2)


def test_the_keys_of_a_dict_may_move_or_be_missing():
    found = frames.from_dicts([{"b": 2**60 + 1, "a": "x"}, {"a": "y"}], ["a", "b"])
    assert found.to_dict("list") == {"a": ["x", "y"], "b": [2**60 + 1, None]}
    assert sparse.issparse(frames.from_dicts(sparse.dok_array((2, 2)), None))


def test_text_that_begins_short_draws_a_warning():
    first, later = (np.array([[text]], object) for text in ("Ok", "and so on " * 5))
    with pytest.warns(BadInputWarning, match="start anew with the column in text_features"):
        Reader.of(first, ["a"], (), None).taught(later, np.zeros(1))


@pytest.mark.slow
def test_rows_of_a_million_columns_are_learned_and_a_full_column_stays_dense():
    columns = np.column_stack([RNG.integers(1, 50, (ROWS, 3)) * 20_011, np.zeros(ROWS, int)])
    values = np.column_stack([np.ones((ROWS, 3)), RNG.normal(size=ROWS)])
    X = sparse.csr_array((values.ravel(), columns.ravel(), 4 * np.arange(ROWS + 1)), (ROWS, 2**20))
    y = (columns == 7 * 20_011).any(axis=1) | (np.abs(values[:, 3]) > 1)
    model = CTWClassifier(trees=2).fit(X[:1000], y[:1000])
    assert model.score(X[1000:], y[1000:]) > 0.95
    found = model.explain()
    assert (found.names, found.words[0].label) == (("x0",), 7 * 20_011)
