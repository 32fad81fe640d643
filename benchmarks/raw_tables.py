"""The paper's learners and `optimizer()` at their defaults, on raw tables that a seed draws.

Each learns a linear model in one pass, from the numeric columns as they were published and a bias.
A cell is the loss over the second half of the rows, over that of the best constant.

The arguments are the seed and the number of tables. Draws 0 and 1 were in view when the rules were
made.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from river import linear_model, preprocessing

import ctw_jax as cj

from drawn_tables import Table, draw
from printing import header, show

WIDEST = 64
RATES = np.logspace(-16, 1, 35)
BAR = 1.1  # A loss above this many times the constant's counts as a failure.
FIRST_ROWS = 10  # The bias may start at the median of so many targets.
BIAS = cj.axis_quantizer(0)
LEARNERS = {
    "`kt()`": cj.kt(),
    "`ctw(5)`": cj.ctw(5, BIAS),
    "`forest(3)`": cj.forest(3),
    "`normalized(kt())`": cj.normalized(cj.kt()),
}


def numeric_tables(seed: int) -> Iterator[Table]:
    """Yields the tables that have numeric columns, with only those. A gap gets the median."""
    for table in draw(seed):
        numbers = table.features.select_dtypes(["number", "bool"]).astype(float)
        if 0 < numbers.shape[1] < WIDEST:
            yield table._replace(features=numbers.fillna(numbers.median()))


@functools.partial(jax.jit, static_argnums=1)
def of_learner(learner: cj.Learner, loss: Callable, start: jax.Array, rows: tuple) -> jax.Array:
    return cj.run(learner, loss, start, rows).losses


def of_optimizer(
    tx: optax.GradientTransformation, loss: Callable, start: jax.Array, rows: tuple
) -> jax.Array:
    def step(carry: tuple, row: tuple) -> tuple:
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, row)
        updates, state = tx.update(grad, state, params)
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (start, tx.init(start)), rows)[1]


def of_sgd(loss: Callable, start: jax.Array, rows: tuple) -> jax.Array:
    """The losses at each of the `RATES`."""
    return jax.vmap(lambda rate: of_optimizer(optax.sgd(rate), loss, start, rows))(RATES)


def of_river(table: Table, bias: float) -> np.ndarray:
    kind = linear_model.LogisticRegression if table.classes else linear_model.LinearRegression
    model, losses = preprocessing.StandardScaler() | kind(intercept_init=bias), []
    for x, y in zip(table.features.to_dict("records"), table.targets.tolist(), strict=True):
        if table.classes:
            losses.append(-np.log(max(model.predict_proba_one(x)[y > 0], 1e-15)))
        else:
            losses.append(np.square(model.predict_one(x) - y))
        model.learn_one(x, y > 0 if table.classes else y)
    return np.array(losses)


def of_constant(table: Table) -> np.ndarray:
    y, mean = table.targets, table.targets.mean()
    return -np.log(np.where(y > 0, mean, 1 - mean)) if table.classes else (y - mean) ** 2


def later(losses: jax.Array) -> float:
    """The mean loss over the second half, at the best rate if there are several."""
    means = np.asarray(losses, float)[..., losses.shape[-1] // 2 :].mean(axis=-1)
    return np.where(np.isnan(means), np.inf, means).min()


def scores(table: Table, bias: float) -> dict[str, float]:
    loss = cj.losses.logistic if table.classes else cj.losses.squared
    x = np.column_stack([np.ones(len(table.targets)), table.features])
    problem = loss, jnp.zeros(x.shape[1]).at[0].set(bias), (x, table.targets)
    losses = {name: of_learner(learner, *problem) for name, learner in LEARNERS.items()}
    losses["`optimizer()`"] = of_optimizer(cj.optimizer(), *problem)
    losses["River"] = of_river(table, bias)
    losses["tuned SGD"] = of_sgd(*problem)
    return {name: later(own) / later(of_constant(table)) for name, own in losses.items()}


def summarize(start: str, found: list[dict[str, float]]) -> None:
    ratios = np.array([list(each.values()) for each in found])
    header(start, *found[0])
    show("median", np.median(ratios, axis=0))
    show("worst", [f"{ratio:.3g}" for ratio in ratios.max(axis=0)])
    show(f"tables over {BAR}", map(str, (ratios > BAR).sum(axis=0)))


def main(seed: int = 2, count: int = 30) -> None:
    print(f"jax {jax.__version__}")
    from_zero, from_target = [], []
    for table in itertools.islice(numeric_tables(seed), count):
        typical = 0.0 if table.classes else float(np.median(table.targets[:FIRST_ROWS]))
        from_zero.append(scores(table, 0.0))
        from_target.append(scores(table, typical) if typical else from_zero[-1])
        if len(from_zero) == 1:
            header("from zero / from a typical target", "rows, columns", *from_zero[0])
        pairs = zip(from_zero[-1].values(), from_target[-1].values(), strict=True)
        show(table.name, [str(table.features.shape), *(f"{a:.3g} / {b:.3g}" for a, b in pairs)])
        jax.clear_caches()  # Each table has its own shape, and so its own programs.
    summarize("from a typical target", from_target)
    summarize("from zero", from_zero)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
