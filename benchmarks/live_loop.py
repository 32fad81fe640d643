"""One round at a time from Python on 7 parameters, beside a jitted Adam step and River."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from river import linear_model, optim

import ctw_jax as cj

from timing import side_by_side

ROUNDS = 2000
X, Y = (array.astype(np.float32) for array in cj.datasets.tree_source(ROUNDS, dim=7).data)
GRADS = list(jnp.asarray(X))


def adam() -> Callable:
    tx = optax.adam(1e-2)

    @jax.jit
    def step(params: jax.Array, state: optax.OptState, grad: jax.Array) -> tuple:
        updates, state = tx.update(grad, state, params)
        return optax.apply_updates(params, updates), state

    def loop() -> tuple:
        carry = jnp.zeros(7), tx.init(jnp.zeros(7))
        for grad in GRADS:
            carry = step(*carry, grad)
        return carry

    return loop


def ours(learner: cj.Learner) -> Callable:
    """`predict` and `update` on gradients that are given, as Adam's are."""
    start = learner.init(jnp.zeros(7))

    def loop() -> tuple:
        state = start
        for grad in GRADS:
            action = learner.predict(state)
            state = learner.update(state, grad)
        return action, state

    return loop


def ours_on_rows(learner: cj.Learner) -> Callable:
    """The whole job that River does: NumPy reads each action and computes its gradient."""
    start = learner.init(jnp.zeros(7))

    def loop() -> cj.State:
        state = start
        for x, y in zip(X, Y, strict=True):
            forecast = np.asarray(learner.predict(state)) @ x
            state = learner.update(state, np.sign(forecast - y) * x)
        return state

    return loop


def river() -> Callable:
    rows = [(dict(enumerate(x)), y) for x, y in zip(X.tolist(), Y.tolist(), strict=True)]

    def loop() -> None:
        model = linear_model.LinearRegression(optim.SGD(1e-2), optim.losses.Absolute())
        for x, y in rows:
            model.predict_one(x)
            model.learn_one(x, y)

    return loop


if __name__ == "__main__":
    tree = cj.ctw(5, cj.axis_quantizer(-1))
    times = side_by_side(
        {
            "a jitted Adam step": adam(),
            "`kt()`": ours(cj.kt()),
            "`ctw(5)`": ours(tree),
            "`forest(5)`": ours(cj.forest(5)),
            "`ctw(5)`, with the forecast and the gradient in NumPy": ours_on_rows(tree),
            "River's `predict_one` and `learn_one`, with SGD": river(),
        },
        repeats=7,
    )
    print(f"jax {jax.__version__}\n| a round of | microseconds | over Adam |\n| --- | --- | --- |")
    for name, time in times.items():
        print(f"| {name} | {1e6 * time / ROUNDS:.0f} | {time / times['a jitted Adam step']:.1f} |")
