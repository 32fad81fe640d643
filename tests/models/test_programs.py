"""What the models compile to, and how much room they take."""

import re

import jax
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.running import programs


def lowered_run(model, features):
    state = jax.eval_shape(lambda: model.init(features))
    rows = np.zeros((64, state.layout.row_width), np.float32)
    return programs.run.lower(Batch.none(state.layout, rows.dtype), state, rows, np.int32(1))


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="This XLA needs no hint.")
@pytest.mark.parametrize(
    ("model", "features"),
    [
        (cj.regressor(), 100),
        (cj.regressor(categorical=[0, 1, 2], quantiles=[0.05, 0.5, 0.95]), 29),
        (cj.classifier(), 10),
        (cj.classifier(10, categorical=[0, 1, 2]), 100),
    ],
    ids=repr,
)
def test_the_default_models_are_one_kernel(model, features):
    assert "xla_cpu_small_call" in lowered_run(model, features).as_text()


@pytest.mark.users_compiler
def test_neither_a_scan_nor_a_donating_update_copies_the_tables():
    model = cj.regressor(categorical=[0], trees=2)
    state = model.init(3)
    tables = state.splits, state.nodes, state.labels, state.sample
    shapes = "|".join(",".join(map(str, table.shape)) for table in tables)

    def copies(lowered):
        return len(re.findall(rf"\[(?:{shapes})\]\S* copy\(", lowered.compile().as_text()))

    row = np.zeros(state.layout.row_width, np.float32)
    assert copies(programs.update_in_place.lower(state, row)) == 0
    assert 0 < copies(lowered_run(model, 3)) <= len(tables)  # Each is copied once, on its way in.


def test_no_number_of_rows_compiles_anew():
    model, x = cj.regressor(trees=1, depth=1), np.random.default_rng(0).normal(size=(10_000, 2))
    state = model.init(2)

    def call_all(rows):
        model.predict(state, x[:rows])
        model.update(state, x[:rows], x[:rows, 0])
        model.run(x[:rows], x[:rows, 0], state)

    call_all(1)
    call_all(2)
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([event] * ("/compile/" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for rows in (3, 64, 65, 999, 10_000):
            call_all(rows)
        assert compiled == []
        model.predict(state, x[0])  # One row has a program of its own, which shows that it listens.
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("model", "features", "most"),
    [(cj.regressor(), 1000, 5e6), (cj.classifier(100, categorical=[0, 1, 2]), 10, 100e6)],
    ids=["1,000 features", "100 classes"],
)
def test_wide_models_stay_small(model, features, most):
    state = jax.eval_shape(lambda: model.init(features))
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) < most


def test_a_depth_that_no_memory_holds_is_refused():
    with pytest.raises(ValueError, match="each level of depth doubles"):
        cj.regressor(depth=2000).init(3)
