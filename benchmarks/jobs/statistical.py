"""Variational inference, and embeddings whose rows are mostly rare."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jobs.job import Job, normal


def variational_inference() -> Job:
    """A mean-field guide for a Gaussian posterior whose scales run from 0.01 to 10.

    The gradients come from four samples a step. The score is the exact divergence, which is
    quadratic near the optimum and so counts as a squared error.
    """
    scales = np.geomspace(0.01, 10, 20, dtype=np.float32)
    centre = 3 * scales * normal(np.random.default_rng(6), 20)

    def loss(guide: dict, noise: Array) -> Array:
        sample = guide["mean"] + jnp.exp(guide["log_sd"]) * noise
        return jnp.mean(jnp.sum(((sample - centre) / scales) ** 2 / 2 - guide["log_sd"], axis=-1))

    def divergence(guide: dict) -> Array:
        log_ratio, miss = guide["log_sd"] - np.log(scales), (guide["mean"] - centre) / scales
        return jnp.sum((jnp.expm1(2 * log_ratio) + miss**2) / 2 - log_ratio)

    return Job(
        start=lambda key: {
            "mean": jax.random.uniform(key, (20,), minval=-2, maxval=2),
            "log_sd": jnp.full(20, np.log(0.1)),
        },
        batches=lambda rng: normal(rng, 4000, 4, 20),
        loss=loss,
        final=divergence,
        rate=3e-2,
        squared=True,
    )


def _zipf(rng: np.random.Generator, rows: int, shape: tuple[int, ...]) -> np.ndarray:
    """Row numbers, of which the k-th is drawn 1/k as often as the first."""
    weights = 1 / np.arange(1, rows + 1)
    return rng.choice(rows, shape, p=weights / weights.sum())


def matrix_factorization() -> Job:
    """Ratings of rank 4 by 1,000 users of 500 items."""
    problem = np.random.default_rng(7)
    users, items = normal(problem, 1000, 4), normal(problem, 500, 4) / 2

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        user, item = _zipf(rng, 1000, shape), _zipf(rng, 500, shape)
        return user, item, (users[user] * items[item]).sum(-1) + 0.1 * normal(rng, *shape)

    def start(key: Array) -> list[Array]:
        return jnp.split(0.1 * jax.random.normal(key, (1500, 8)), [1000])

    def loss(tables: list[Array], batch: tuple) -> Array:
        user, item, rating = batch
        return jnp.mean(((tables[0][user] * tables[1][item]).sum(-1) - rating) ** 2)

    fresh = draw(np.random.default_rng(999), 16384)
    return Job(
        start, lambda rng: draw(rng, 2500, 64), loss, lambda p: loss(p, fresh), 1e-2, squared=True
    )


def bag_of_words() -> Job:
    """A document of 8 words out of 5,000 is classified from the mean of their embeddings."""
    meanings = normal(np.random.default_rng(8), 5000, 4)

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        words = _zipf(rng, 5000, (*shape, 8))
        return words, np.argmax(meanings[words].sum(-2) + rng.gumbel(size=(*shape, 4)) / 2, -1)

    def start(key: Array) -> dict:
        table, head = jnp.split(jax.random.normal(key, (5008, 8)), [5000])
        return {"table": 0.02 * table, "head": head[:, :4] / 3, "bias": jnp.zeros(4)}

    def loss(params: dict, batch: tuple) -> Array:
        logits = params["table"][batch[0]].mean(-2) @ params["head"] + params["bias"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    fresh = draw(np.random.default_rng(999), 16384)
    return Job(start, lambda rng: draw(rng, 3000, 32), loss, lambda p: loss(p, fresh), 1e-2)
