"""`run` on Metro in float64 beside a numba loop, and how its time grows with depth and length."""

import multiprocessing
import platform
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np

import ctw_jax as cj

from numba_loop import forest_losses
from timing import seconds, side_by_side

jax.config.update("jax_enable_x64", True)

DEPTH, WEALTH, RUNS = 11, 1e-5, 5
X, Y = cj.datasets.metro()
DATA = jnp.asarray(X), jnp.asarray(Y)
LONG = jnp.tile(X, (10, 1)), jnp.tile(Y, 10)
RAW = DATA[0] * np.logspace(-2, 4, 7), DATA[1]
AXES = np.arange(X.shape[1])


def losses(learner: cj.Learner, data: tuple = DATA) -> jax.Array:
    return cj.run(learner, cj.losses.absolute, np.zeros(len(AXES)), data).losses


def tree(axis: int | jax.Array = 0, depth: int = DEPTH, data: tuple = DATA) -> jax.Array:
    return losses(cj.ctw(depth, cj.axis_quantizer(axis), WEALTH), data)


def loop(axes: np.ndarray) -> np.ndarray:
    return forest_losses(X, Y, DEPTH, axes, WEALTH)


def own_scan(depth: int) -> Callable:
    """`predict` and `update` in a scan such as a user writes."""
    learner = cj.ctw(depth, cj.axis_quantizer(0), WEALTH)

    def step(state: cj.State, example: tuple) -> tuple:
        loss, grad = jax.value_and_grad(cj.losses.absolute)(learner.predict(state), example)
        return learner.update(state, grad), loss

    scan = jax.jit(lambda data: jax.lax.scan(step, learner.init(jnp.zeros(len(AXES))), data)[1])
    return lambda: scan(DATA)


# Each is timed against the second. These pairs must also give the same losses.
AGAINST_NUMBA = {
    "one tree, over numba": (tree, lambda: loop(AXES[:1])),
    "forest of 7, over numba": (
        lambda: losses(cj.forest(DEPTH, init_wealth=WEALTH)),
        lambda: loop(AXES),
    ),
    "`vmap` of 7 trees, over 7 numba runs": (
        lambda: jax.vmap(tree)(AXES),
        lambda: [loop(axis) for axis in AXES[:, None]],
    ),
}
GROWTH = {
    "raw rows, over rows in the unit ball": (lambda: tree(data=RAW), tree),
    "depth 18, over depth 9": (lambda: tree(depth=18), lambda: tree(depth=9)),
    "the same in your own scan": (own_scan(18), own_scan(9)),
    "10 times the rounds, over 1": (lambda: tree(data=LONG), tree),
}
CASES = AGAINST_NUMBA | GROWTH


def one_run() -> list[tuple[float, float, float]]:
    """Each case's seconds, its ratio to the other's, and its seconds of compiling."""
    found = []
    for case, (ours, other) in CASES.items():
        cold = seconds(ours)
        if case in AGAINST_NUMBA:
            np.testing.assert_allclose(np.sum(ours(), -1), np.sum(other(), -1), rtol=1e-6)
        time, other_time = side_by_side({"ours": ours, "other": other}, repeats=7).values()
        found.append((time, time / other_time, cold - time))
    return found


if __name__ == "__main__":
    # Each run is a new process, as the ratios differ more between processes than within one.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = np.array([pool.apply(one_run) for _ in range(RUNS)])
    print(f"jax {jax.__version__}, numba {numba.__version__}, Python {platform.python_version()}")
    print("| case | ms | ratio | its range | compiling, s |\n" + "| --- " * 5 + "|")
    for case, found in zip(CASES, runs.swapaxes(0, 1), strict=True):
        (time, ratio, compiling), ratios = np.median(found, axis=0), found[:, 1]
        cells = f"{1e3 * time:.0f} | {ratio:.2f} | {ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {case} | {cells} | {compiling:.1f} |")
