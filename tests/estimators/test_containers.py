"""The same table gives the same model in any container."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from ctw_jax import BadInputWarning
from ctw_jax.estimators import CTWClassifier, CTWRegressor, frames
from ctw_jax.estimators.reader import Reader

from serving import served

ROWS = 200


def drawn(seed):
    """Returns a column of each kind, with gaps, as lists."""
    rng = np.random.default_rng(seed)
    times = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(0, 10**7, ROWS), "s")
    columns = {
        "amount": rng.lognormal(size=ROWS).round(2).tolist(),
        "count": rng.integers(0, 9, ROWS).tolist(),
        "flag": (rng.random(ROWS) < 0.3).tolist(),
        "town": rng.choice(["Bath", "York", "Zürich", "007"], ROWS).tolist(),
        "when": times.to_pydatetime().tolist(),
        "note": [f"w{a} w{b} w{c}" for a, b, c in rng.integers(0, 30, (ROWS, 3))],
        "tags": [rng.choice(list("abcdef"), k, False).tolist() for k in rng.integers(1, 4, ROWS)],
    }
    has_gap = rng.random((len(columns), ROWS)) < 0.1
    has_gap[:, 0], columns["town"][0] = False, "Bath"
    return {
        name: [None if is_gap else cell for cell, is_gap in zip(cells, gaps, strict=True)]
        for (name, cells), gaps in zip(columns.items(), has_gap, strict=True)
    }


def with_tags(columns, kind):
    return pd.DataFrame(columns | {"tags": [own and kind(own) for own in columns["tags"]]})


def through_parquet(columns):
    return pd.read_parquet(io.BytesIO(pd.DataFrame(columns).to_parquet()))


def with_dictionary(columns):
    table = pa.table(columns | {"town": pa.array(columns["town"]).dictionary_encode()})
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def as_events(columns):
    """A gap is a key that is left out, and a time is text."""
    columns = columns | {"when": [own and own.isoformat() for own in columns["when"]]}
    rows = pa.table(columns).to_pylist()
    return [{key: cell for key, cell in row.items() if cell is not None} for row in rows]


CONTAINERS = {
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable types": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "categories": lambda columns: pd.DataFrame(columns).astype({"town": "category"}),
    "a sparse column": lambda columns: pd.DataFrame(columns).astype({"count": "Sparse[float]"}),
    "sets": lambda columns: with_tags(columns, set),
    "reversed tuples": lambda columns: with_tags(columns, lambda own: tuple(own[::-1])),
    "arrays": lambda columns: with_tags(columns, np.array),
    "Parquet": through_parquet,
    "an Arrow dictionary in pandas": with_dictionary,
    "Arrow": pa.table,
    "Polars": pl.DataFrame,
    "events": as_events,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_one_table_gives_one_model_in_every_container(seed):
    columns, y = drawn(seed), np.random.default_rng(seed).normal(size=ROWS)
    frame = pd.DataFrame(columns)
    model = pickle.loads(pickle.dumps(CTWRegressor().partial_fit(frame, y)))
    expected = model.predict(frame)
    for name, contain in CONTAINERS.items():
        table = contain(columns)
        own = CTWRegressor().partial_fit(table, y)
        np.testing.assert_allclose(model.predict(table), expected, atol=1e-9, err_msg=name)
        np.testing.assert_allclose(own.predict(frame), expected, atol=1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_quick_way_of_one_event_is_that_of_a_table(seed):
    events, y = as_events(drawn(seed)), np.random.default_rng(seed).normal(size=ROWS)
    quick, slow = (CTWRegressor().partial_fit(events[0], y[0]) for _ in range(2))
    assert all(quick._plain_row(event, is_taught=True) for event in events)
    for event, target in zip(events[1:], y[1:], strict=True):
        frame = pd.DataFrame([event], columns=slow.feature_names_in_)
        assert quick.predict(event) == pytest.approx(slow.predict(frame), abs=1e-9)
        quick.partial_fit(event, target)
        slow.partial_fit(frame, target)


@pytest.mark.slow
@pytest.mark.parametrize("width", [8, 100])
def test_a_sparse_table_is_read_by_its_values(width):
    rng = np.random.default_rng(0)
    dense = 1.0 * (rng.random((ROWS, width)) < 0.05)
    dense[:, :3] = rng.normal(size=(ROWS, 3))
    matrix, y = sparse.csr_array(dense), np.abs(dense[:, 0]) + dense[:, 5]
    with_zeros = sparse.csr_array(dense + 100)
    with_zeros.data = dense.ravel().copy()
    frame = pd.DataFrame(dense).astype(pd.SparseDtype(float, 0))
    tables = [with_zeros, matrix.tocoo(), frame]
    tables += [pd.DataFrame.sparse.from_spmatrix(matrix)] if width > frames.MOST_DENSE else [dense]
    assert sparse.issparse(frames.cells_of(frame))
    expected = CTWRegressor().partial_fit(matrix, y).predict(matrix)
    for table in tables:
        np.testing.assert_allclose(CTWRegressor().partial_fit(table, y).predict(table), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spell",
    [
        lambda word, k: f"{word} item{k}",
        lambda word, k: f"{4711 + len(word)} {k} {k % 7}",
        lambda word, k: f"it was {word} on day {k}" if k % 10 == 0 else ("", "n/a", None)[k % 3],
    ],
    ids=["two words", "codes", "among fillers"],
)
def test_free_text_is_found_in_a_stream_whatever_its_first_cell(spell):
    words = np.random.default_rng(0).choice(["pine", "oak"], 1500)
    events = [{"text": spell(word, k)} for k, word in enumerate(words)]
    model = CTWClassifier().partial_fit({"text": "none"}, "oak", classes=["oak", "pine"])
    for event, word in zip(events[:1000], words, strict=False):
        model.partial_fit(event, word)
    assert model.score(events[1000::10], words[1000::10]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "spell"),
    [
        ("unknown", lambda k, noise: k + noise / 10),
        ([], lambda k, noise: k + noise / 10),
        (2**62, lambda k, noise: 2**62 + k),
        ([], lambda k, noise: [{"sku": f"t{k}", "price": noise}]),
        ("cut \ud83d", lambda k, noise: f"{k} cut \ud83d"),
    ],
    ids=["a word first", "an empty list first", "long IDs", "a list of dicts", "half an emoji"],
)
def test_a_key_is_learned_whatever_json_puts_in_it(first, spell):
    rng = np.random.default_rng(0)
    y = rng.integers(0, 5, 600).tolist()
    events = [{"key": spell(k, rng.normal())} for k in y]
    model = CTWRegressor().partial_fit({"key": first}, 2)
    assert served(model, events[:500], y[:500]).score(events[500:], y[500:]) > 0.9


def test_a_number_beyond_any_float_is_an_odd_cell():
    model = CTWRegressor().partial_fit({"key": 1.0}, 2)
    with pytest.warns(BadInputWarning, match="column 'key'"):
        assert model.predict({"key": 10**400}) == model.predict({})


@pytest.mark.slow
def test_dicts_in_a_frame_are_the_same_cells_in_an_event():
    events = [{"user": {"plan": plan}} for plan in ("free", "paid")] * 50
    with pytest.warns(BadInputWarning, match="has dicts"):
        model = CTWRegressor().partial_fit(pd.DataFrame(events), [0, 1] * 50)
    expected = model.predict(pd.DataFrame(events[:2]))
    assert np.ptp(expected) > 0.5
    np.testing.assert_allclose([model.predict(event)[0] for event in events[:2]], expected)


def test_one_long_cell_goes_to_the_model_by_itself():
    notes = [f"w{k} w{k + 1}" for k in range(5000)]
    notes[7] = " ".join(f"x{k}" for k in range(20_000))
    cells = frames.cells_of(pd.DataFrame({"note": notes}))
    _, features, _ = Reader().with_columns(["note"], (), [0]).taught(cells, None)
    assert list(features.pieces()) == [slice(0, 7), slice(7, 8), slice(8, 5000)]
    assert [len(rows) for rows in features.mixed_pieces()] == [1, 4999]


@pytest.mark.slow
def test_sparse_columns_stay_sparse_beside_text():
    rng = np.random.default_rng(0)
    amounts = 1.0 * (rng.random((2000, 100)) < 0.05)
    frame = pd.DataFrame(amounts).add_prefix("item").astype(pd.SparseDtype(float, 0))
    frame["item9"] = pd.arrays.SparseArray(1.0 * (rng.random(2000) < 0.7), fill_value=0)
    is_far, is_late = rng.random((2, 2000)) < 0.5
    frame.insert(3, "town", np.where(is_far, "Hull", "Bath"))
    frame["note"] = [
        f"parcel {k} came {('early', 'late')[int(own)]}" for k, own in enumerate(is_late)
    ]
    y = 4 * amounts[:, 7] + 2 * is_far + 3 * is_late
    assert sparse.issparse(frames.cells_of(frame).numbers)

    model = CTWRegressor().partial_fit(frame[:1500], y[:1500], sample_weight=np.arange(1500) > 0)
    predictions = model.predict(frame[1500:])
    assert np.std(predictions - y[1500:]) < 0.5  # Without any of the three, it is over 0.8.
    assert {"item7", "late"} <= {word.label for word in model.explain().words}
    assert set(frame.columns[model.feature_importances_.argsort()[-3:]]) == {
        "item7",
        "town",
        "note",
    }
    events = frame[1500:].to_dict("records")
    np.testing.assert_allclose(model.predict(events), predictions)
    events = [{key: cell for key, cell in event.items() if cell != 0} for event in events]
    np.testing.assert_allclose(model.predict(events), predictions)
    with pytest.raises(ValueError, match="column 'item0' was sparse at first"):
        model.predict(frame.assign(item0="none"))
