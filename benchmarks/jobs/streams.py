"""Data in time order, scored by the mean loss of each batch before it is learned from."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import ctw_jax as cj

from jobs.fitting import teacher
from jobs.job import Job, mlp, normal


def linear_stream(
    dim: int, rows: Callable, loss: Callable, rate: float, *, squared: bool = False
) -> Job:
    """A linear model that is fed one row at a time."""

    def start(key: jax.Array) -> jax.Array:
        return 0.01 * jax.random.normal(key, (dim,))

    return Job(start, rows, loss, None, rate, squared=squared, stream=True)


def metro() -> Job:
    return linear_stream(7, lambda _: cj.datasets.metro(), cj.losses.absolute, 300)


def beijing() -> Job:
    return linear_stream(7, lambda _: cj.datasets.beijing(), cj.losses.absolute, 10)


def drifting_weights() -> Job:
    """The true weights take a random walk."""

    def rows(rng: np.random.Generator) -> tuple:
        x, weights = normal(rng, 20_000, 10), 1 + 0.01 * normal(rng, 20_000, 10).cumsum(0)
        return x, (x * weights).sum(1) + 0.3 * normal(rng, 20_000)

    return linear_stream(10, rows, cj.losses.squared, 1e-2, squared=True)


def rare_clicks() -> Job:
    """Logistic regression on a stream in which about one label in 70 is positive."""
    weights = np.append(normal(np.random.default_rng(9), 19) / 2, -6)

    def rows(rng: np.random.Generator) -> tuple:
        x = np.column_stack([normal(rng, 40_000, 19), np.ones(40_000)])
        return x, x @ weights + rng.logistic(size=40_000) > 0

    return linear_stream(20, rows, cj.losses.logistic, 1e-2)


def changing_teacher() -> Job:
    """Continual learning: the function to be learned is replaced every 1,000 steps."""
    model = mlp(32, 32, 1, activation=nn.gelu)

    def batches(rng: np.random.Generator) -> tuple:
        x = normal(rng, 6, 1000, 16, 8)
        y = np.concatenate([teacher(rng, 8)(task) for task in x])
        return np.concatenate(x), y + 0.1 * normal(rng, *y.shape)

    return Job(
        start=lambda key: model.init(key, jnp.zeros(8)),
        batches=batches,
        loss=lambda params, batch: jnp.mean((model.apply(params, batch[0]) - batch[1]) ** 2),
        final=None,
        rate=1e-2,
        squared=True,
    )
