"""Each loop runs as one kernel. The profiler counts the kernels that XLA starts, and no time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax._xla import loops
from ctw_jax.forecast import Forecaster

from helpers import AXIS, assert_close, regression, shop, slow_but_for

pytestmark = [
    pytest.mark.users_compiler,
    pytest.mark.filterwarnings("ignore::ctw_jax.BadInputWarning"),
]
ROUNDS = 2000
X, Y = regression(ROUNDS)
LABELLED = np.column_stack([np.arange(ROUNDS)[:, None] % [5, 7], X])


@pytest.fixture
def kernels(tmp_path):
    def count(call):
        jax.block_until_ready(call())
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(tmp_path, profiler_options=options):
            jax.block_until_ready(call())
        [file] = tmp_path.rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(file)).planes
        events = (event for plane in planes for line in plane.lines for event in line.events)
        return sum("hlo_op" in dict(event.stats) for event in events)

    return count


def run(learner, data=(X, Y), **options):
    return cj.run(learner, cj.losses.absolute, np.zeros(3), data, **options)


CASES = {
    "tree": lambda: run(cj.ctw(11, AXIS)),
    "deep tree": lambda: run(cj.ctw(18, AXIS)),
    "raw rows": lambda: run(cj.ctw(11, AXIS), (100 * X, Y)),
    "large outputs": lambda: run(cj.kt(), (np.tile(X, (100, 1)), np.tile(Y, 100)), actions=True),
    "forest": lambda: run(cj.forest(11), where=Y > 0),
    "vmap": lambda: jax.vmap(lambda i: run(cj.ctw(11, cj.axis_quantizer(i))))(jnp.arange(3)),
    "given": lambda: run(cj.given_ctw([5, 7]), side=LABELLED[:, :2]),
    "normalized": lambda: run(cj.normalized(cj.ctw(2, cj.bin_quantizer(0, [0, 1]), symbols=3))),
    "intervals": lambda: cj.intervals(Y),
    "model": lambda: cj.regressor(categorical=[0, 1]).run(LABELLED, Y),
    "forecast": lambda: Forecaster("sales").update(shop(ROUNDS)),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", slow_but_for(CASES, "tree"))
def test_a_loop_starts_fewer_kernels_than_it_has_rounds(case, kernels):
    assert 0 < kernels(CASES[case]) < ROUNDS


def test_a_loop_that_is_not_one_kernel_is_seen_to_start_more(kernels):
    scan = jax.jit(lambda rows: loops.scan(lambda _, row: (None, jnp.sort(row)), None, rows))
    assert kernels(lambda: scan(X)) >= ROUNDS


@pytest.mark.parametrize("step", [jnp.tanh, jnp.sort])
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_a_count_stops_the_loop_under_vmap(step, axes):
    def sums(start, rows):
        return loops.scan(lambda total, row: (total + step(row),) * 2, start, rows, np.int32(5))

    starts, rows = (
        x if axis is None else np.stack([-x, x])
        for x, axis in zip((X[0], X[:8]), axes, strict=True)
    )
    last, outputs = jax.jit(jax.vmap(sums, axes))(starts, rows)
    expected = X[0] + step(X[:5]).cumsum(axis=0)
    assert_close((last[1], outputs[1]), (expected[-1], np.pad(expected, [(0, 3), (0, 0)])))


@pytest.mark.parametrize("axes", [(0, None, None), (None, 0, None), (0, 0, 0)])
def test_large_states_take_turns_under_vmap_and_give_the_same(axes, monkeypatch):
    def sums(start, rows, scale):
        return loops.scan(lambda total, row: (total + scale * row,) * 2, start, rows, np.int32(5))

    arguments = zip((X[0], X[:8], X[1]), axes, strict=True)
    arguments = [x if axis is None else np.stack([-x, x]) for x, axis in arguments]
    together = jax.jit(jax.vmap(sums, axes))(*arguments)
    monkeypatch.setattr(loops, "LARGE_STATE", 0)
    monkeypatch.setattr(loops, "batch_axes", None)  # Only a batched step needs this.
    assert_close(jax.jit(jax.vmap(lambda *own: sums(*own), axes))(*arguments), together, 1e-6)


def test_a_batch_may_have_no_members():
    def sums(start):
        return loops.scan(lambda total, row: (total + row,) * 2, start, X[:8])

    last, outputs = jax.eval_shape(jax.vmap(sums), X[:0])
    assert (last.shape, outputs.shape) == (X[:0].shape, (0, *X[:8].shape))
