"""The time and the memory of `regressor`, beside River's Mondrian forest."""

from collections.abc import Callable

import jax
import numpy as np
from river import forest

import ctw_jax as cj

from streams.sets import CORE
from timing import seconds, side_by_side

X, Y, _ = CORE["Friedman"]()
MODEL, STREAMS, FEW_ROWS = cj.regressor(), 256, 500


def mondrian() -> None:
    model = forest.AMFRegressor(seed=0)
    for values, y in zip(X.tolist(), Y.tolist(), strict=True):
        model.predict_one(x := dict(enumerate(values)))
        model.learn_one(x, y)


def live(model: cj.Model, donate: bool) -> Callable:
    def loop() -> cj.ModelState:
        state = model.init(X.shape[1])
        for x, y in zip(X, Y, strict=True):
            float(model.predict(state, x))
            state = model.update(state, x, y, donate=donate)
        return state

    return loop


def main() -> None:
    first = seconds(lambda: MODEL.run(X, Y))
    print(f"jax {jax.__version__}; the first `init` and `run` take {first:.1f} s\n")
    calls = {
        "Mondrian forest": mondrian,
        "`run`": lambda: MODEL.run(X, Y),
        "live": live(MODEL, False),
        "live, `donate=True`": live(MODEL, True),
        "live, `donate=True`, depth 12": live(cj.regressor(depth=12), True),
    }
    times = side_by_side(calls, repeats=5)
    print("| a row of | microseconds | over the forest |\n| --- | --- | --- |")
    for name, time in times.items():
        print(f"| {name} | {1e6 * time / len(Y):.0f} | {time / times['Mondrian forest']:.2f} |")

    rng = np.random.default_rng(0)
    tables = {dim: rng.normal(size=(FEW_ROWS, dim)) for dim in (10, 30, 100, 300, 1000)}
    calls = {dim: lambda x=x: MODEL.run(x, x[:, 0] * x[:, 1]) for dim, x in tables.items()}
    print("\n| features | microseconds a row | state, MB |\n| --- | --- | --- |")
    for dim, time in side_by_side(calls, repeats=5).items():
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(MODEL.init(dim)))
        print(f"| {dim} | {1e6 * time / FEW_ROWS:.0f} | {size / 1e6:.1f} |")

    many = rng.normal(size=(STREAMS, FEW_ROWS, 10)).astype(np.float32)
    batched = jax.jit(jax.vmap(lambda x: MODEL.run(x, x[:, 0] * x[:, 1]).predictions))
    time = side_by_side({"vmap": lambda: batched(many)}, repeats=3)["vmap"]
    print(f"\n{STREAMS} streams under vmap: {1e6 * time / STREAMS / FEW_ROWS:.0f} us a row")


if __name__ == "__main__":
    main()
