"""The optimizers where the data are hostile, beside Adam at its best rate for each case.

A score is an error, so lower is better. Adam's rate is constant or on a cosine schedule, whichever
is better, as ours are not told the steps.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import ctw_jax as cj

from jobs.job import Factory, Job, mlp, normal, separately
from optimizer_quality import cosine
from printing import header, show

SEEDS = range(8)
RATES = np.geomspace(1e-5, 1, 11)
NETWORK = mlp(32, 1, activation=jnp.tanh)
UNSEEN = normal(np.random.default_rng(999), 2000, 4)


def answers(params: dict, rows: Array) -> Array:
    return NETWORK.apply(params, rows)[:, 0]


def on_network(batches: Callable, loss: Callable, final: Callable) -> Job:
    return Job(lambda key: NETWORK.init(key, UNSEEN), batches, loss, final, 1e-3)


def spikes() -> Job:
    """One gradient in 100 is 100 times too large. The score is the squared error."""

    def error(params: dict, rows: Array) -> Array:
        wanted = jnp.cos(2 * rows[:, 3]) - rows[:, 0] * rows[:, 1] / 2
        return jnp.mean((answers(params, rows) - wanted) ** 2)

    return on_network(
        lambda rng: (normal(rng, 1500, 64, 4), np.where(rng.random(1500) < 0.01, 100.0, 1.0)),
        lambda params, batch: batch[1] * error(params, batch[0]),
        lambda params: error(params, UNSEEN),
    )


def level(chance: float, spread: float) -> Job:
    """A number learns the mean of rare targets, which is 1. The score is its distance from that."""

    def targets(rng: np.random.Generator) -> np.ndarray:
        drawn = (rng.random(20_000) < chance) * rng.lognormal(0, spread, 20_000)
        return drawn / drawn.mean()

    return Job(
        start=lambda _: jnp.full((), 0.5),
        batches=targets,
        loss=lambda level, target: (level - target) ** 2,
        final=lambda level: jnp.abs(level - 1),
        rate=1e-3,
    )


def claims() -> Job:
    """A network learns the means of targets that come once in 60 batches. They are 0.5 or 1.5."""

    def mean(rows: Array) -> Array:
        return jnp.where(rows[..., 0] > 0, 1.5, 0.5)

    def batches(rng: np.random.Generator) -> tuple:
        rows = normal(rng, 20_000, 16, 4)
        return rows, 1000.0 * (1000 * rng.random(rows.shape[:2]) < mean(rows))

    return on_network(
        batches,
        lambda params, batch: jnp.mean((answers(params, batch[0]) - batch[1]) ** 2),
        lambda params: jnp.mean((answers(params, UNSEEN) - mean(UNSEEN)) ** 2) ** 0.5,
    )


def game() -> Job:
    """Two players of x·y, with no damping. The score is their distance from the saddle."""

    def loss(players: dict, _: Array) -> Array:
        fixed = jax.lax.stop_gradient(players)
        return players["x"] @ fixed["y"] - fixed["x"] @ players["y"]

    return Job(
        start=lambda key: dict(zip("xy", jax.random.normal(key, (2, 2)), strict=True)),
        batches=lambda _: np.zeros(5000),
        loss=loss,
        final=optax.tree.norm,
        rate=1e-3,
        wrap=separately,
    )


def ternary() -> Job:
    """Weights are rounded to three values, with a straight-through gradient."""
    rng, model = np.random.default_rng(0), mlp(64, 64, 8)
    teacher = normal(rng, 20, 12) / 20**0.5, normal(rng, 12, 8)

    def rounded(weights: Array) -> Array:
        size = jnp.abs(weights).mean()
        levels = size * jnp.clip(jnp.round(weights / size), -1, 1)
        return weights + jax.lax.stop_gradient(levels - weights) if weights.ndim > 1 else weights

    def loss(params: dict, rows: Array) -> Array:
        labels = jax.nn.softmax(jnp.tanh(rows @ teacher[0]) @ teacher[1])
        logits = model.apply(jax.tree.map(rounded, params), rows)
        return optax.kl_divergence(jax.nn.log_softmax(logits), labels).mean()

    unseen = normal(rng, 2000, 20)
    return Job(
        start=lambda key: model.init(key, unseen),
        batches=lambda rng: normal(rng, 2000, 64, 20),
        loss=loss,
        final=lambda params: loss(params, unseen),
        rate=1e-3,
    )


CASES = {
    "spikes of 100 times": spikes,
    "skewed targets, once in 60 steps": functools.partial(level, 1 / 60, 1.0),
    "equal targets, once in 200 steps": functools.partial(level, 1 / 200, 0.0),
    "a network on rare targets": claims,
    "two players": game,
    "ternary weights": ternary,
}


def best(job: Job, make: Factory, settings: list) -> float:
    """The lowest median over the seeds that any of the settings has."""
    score = job.scorer(make)
    return min(np.median([score(setting, seed) for seed in SEEDS]) for setting in settings)


if __name__ == "__main__":
    header("case", "`ctw_adam`", "`ctw_soap`", "tuned Adam")
    for name, case in CASES.items():
        job = case()
        ours = [best(job, lambda _, tx=tx: tx, [None]) for tx in (cj.ctw_adam(), cj.ctw_soap())]
        peers = optax.adam, cosine(job.steps, optax.adam(1.0))
        adam = min(best(job, peer, list(RATES)) for peer in peers)
        show(name, [f"{score:.3g}" for score in (*ours, adam)])
