"""What each trick in `ctw_jax/_xla/` earns: its own case without it, beside that case with it.

Arguments choose the tricks whose names contain one of them.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optimizer_cost

import ctw_jax as cj
from ctw_jax._xla import branches, fusion, kernel_hint, logarithm, loops, rows, solving, stacks
from ctw_jax.forecast import programs
from ctw_jax.forecast.model import stages
from ctw_jax.forecast.model.setup import Setup
from ctw_jax.tables.time import Season

from timing import seconds, side_by_side

X, Y = cj.datasets.metro()


def tree() -> Callable:
    learner = cj.ctw(11, cj.axis_quantizer(0), 1e-5)
    return jax.enable_x64()(lambda: cj.run(learner, cj.losses.absolute, np.zeros(7), (X, Y)))


def trees() -> Callable:
    def run(axis: jax.Array) -> cj.Result:
        learner = cj.ctw(11, cj.axis_quantizer(axis), 1e-5)
        return cj.run(learner, cj.losses.absolute, np.zeros(7), (X, Y))

    return jax.enable_x64()(lambda: jax.vmap(run)(np.arange(7)))


def calendar() -> Callable:
    learner, side = cj.kt(cj.given(8760)), np.arange(len(Y)) % 8760
    return lambda: cj.run(learner, cj.losses.absolute, np.zeros(7), (X, Y), side=side)


def model() -> Callable:
    return lambda: cj.regressor().run(X[:5000], Y[:5000])


def models() -> Callable:
    streams = X[:16_000].reshape(32, 500, -1), Y[:16_000].reshape(32, 500)
    return functools.partial(jax.jit(jax.vmap(lambda *rows: cj.regressor().run(*rows))), *streams)


def steps(shapes: list[tuple]) -> Callable:
    return optimizer_cost.stepper(cj.ctw_adam(), shapes)[0]


def smoothers() -> Callable:
    seasons, no_columns = (Season.of(24), Season.of(168)), (0, False, False, False)
    setup = Setup((1, 2), 5, "absolute", (), None, seasons, *no_columns)
    blank = jax.tree.map(lambda x: np.ones(x.shape), programs.row_types(setup, (4096,)))
    given, fresh = blank.replace(value=Y[:4096], clock=np.arange(4096.0)), programs.fresh(setup)
    scan = functools.partial(loops.scan, functools.partial(stages.smooth, (None, False, False)))
    play = jax.jit(scan, compiler_options=kernel_hint.QUICK_TO_COMPILE)
    return jax.enable_x64()(lambda: play((fresh.smoothers, fresh.doubt, None), given))


class Trick(NamedTuple):
    """A function or a constant, what can stand in its place, and the case that it is there for."""

    fast: object
    plain: object
    case: Callable[[], Callable]


def unchanged(value: object, *_: object) -> object:
    return value


def plain_totals(terms: Callable, *arrays: jax.Array) -> list[jax.Array]:
    return [term.sum() for term in terms(*arrays)]


def plain_inverse(matrix: jax.Array, ridge: jax.Array) -> jax.Array:
    return jnp.linalg.inv(matrix + ridge * jnp.eye(len(matrix)))


def large() -> Callable:
    return steps(optimizer_cost.MODELS["8 layers"])


def alike() -> Callable:
    return steps([(130, 130)] * 40)


def small() -> Callable:
    return steps([(16, 16), (16,)] * 50)


TRICKS = {
    "scan": Trick(loops.scan, jax.lax.scan, tree),
    "cond": Trick(branches.cond, jax.lax.cond, trees),
    "write_rows": Trick(rows.write_rows, rows.scatter_rows, tree),
    "log": Trick(logarithm.log, jnp.log, tree),
    "read_rows_now": Trick(rows.read_rows_now, rows.read_rows, calendar),
    "inverse": Trick(solving.inverse, plain_inverse, model),
    "LARGE_STATE": Trick(loops.LARGE_STATE, np.inf, models),
    "totals": Trick(fusion.totals, plain_totals, large),
    "column_numbers": Trick(fusion.column_numbers, lambda n, _: list(np.int32(range(n))), alike),
    "stacks": Trick(stacks.SHORT, 0, small),
    "once": Trick(fusion.once, unchanged, smoothers),
    "QUICK_TO_COMPILE": Trick(kernel_hint.QUICK_TO_COMPILE, {}, smoothers),
}


@contextlib.contextmanager
def replaced(old: object, new: object) -> Iterator[None]:
    """Puts `new` in the place of `old`, in every module of the package that has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("ctw_jax")]
    with contextlib.ExitStack() as stack:
        for module in modules:
            for name in [name for name, value in vars(module).items() if value is old]:
                stack.enter_context(mock.patch.object(module, name, new))
        yield


def times(trick: Trick, stand_in: object) -> tuple[float, float]:
    """The seconds of compiling and of a warm call, with `stand_in` in the trick's place."""
    jax.clear_caches()
    with replaced(trick.fast, stand_in):
        made = []
        cold = seconds(lambda: made.append(trick.case()) or made[0]())
        warm = side_by_side({"call": made[0]}, repeats=7)["call"]
    return cold - warm, warm


if __name__ == "__main__":
    print(f"jax {jax.__version__}")
    print("| without | case | compiling | running |\n" + "| --- " * 4 + "|")
    for name, trick in TRICKS.items():
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        turns = [np.divide(times(trick, trick.plain), times(trick, trick.fast)) for _ in range(3)]
        compiling, running = np.median(turns, axis=0)
        print(f"| `{name}` | {trick.case.__name__} | {compiling:.2f} | {running:.2f} |", flush=True)
