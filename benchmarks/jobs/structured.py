"""Models with a structure of their own: graphs, experts, mixtures, state spaces and risk sets."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jobs import images, text
from jobs.job import Job, mlp, normal


def fitted(model: nn.Module, draw, loss, steps: int, batch: int, **options) -> Job:
    """A model that learns from fresh draws `(inputs, targets)`, and is scored on 4,096 more."""

    def batch_loss(params: dict, data: tuple) -> Array:
        return loss(model.apply(params, data[0]), data[1])

    fresh = draw(np.random.default_rng(999), 4096)
    return Job(
        start=lambda key: model.init(key, fresh[0][:1]),
        batches=lambda rng: draw(rng, steps, batch),
        loss=batch_loss,
        final=lambda params: batch_loss(params, fresh),
        rate=3e-3,
        **options,
    )


def squared_error(outputs: Array, targets: Array) -> Array:
    return optax.squared_error(outputs, targets).mean()


class GraphNetwork(nn.Module):
    @nn.compact
    def __call__(self, edges: Array) -> Array:
        nodes = nn.Dense(24)(jnp.broadcast_to(jnp.eye(edges.shape[-1]), edges.shape))
        for _ in range(3):
            messages = edges @ nn.Dense(24)(nodes) / 3
            nodes += mlp(24, 24)(jnp.concatenate([nodes, messages], axis=-1))
        return nn.Dense(1)(nodes)[..., 0]


def graph_network() -> Job:
    """It finds how far each of ten nodes is from the first, up to four edges."""

    def graphs(rng: np.random.Generator, *shape: int) -> tuple:
        upper = np.triu(rng.random((*shape, 10, 10)) < 0.25, 1)
        edges = np.float32(upper | upper.swapaxes(-1, -2))
        reached = np.broadcast_to(np.arange(10) == 0, (*shape, 10))
        distances = np.zeros((*shape, 10), np.float32)
        for _ in range(4):
            distances += ~reached
            reached = reached | ((edges @ reached[..., None])[..., 0] > 0)
        return edges, distances

    return fitted(GraphNetwork(), graphs, squared_error, 1500, 8, squared=True)


class Experts(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        gates = nn.softmax(nn.Dense(6)(x))
        gates = jnp.where(gates >= jax.lax.top_k(gates, 2)[0][..., 1:], gates, 0)
        start = nn.initializers.lecun_normal(batch_axis=0)
        hidden = jnp.einsum("bi,eih->beh", x, self.param("up", start, (6, x.shape[-1], 24)))
        outputs = jnp.einsum("beh,eho->beo", nn.gelu(hidden), self.param("down", start, (6, 24, 4)))
        return jnp.einsum("be,beo->bo", gates, outputs)


def mixture_of_experts() -> Job:
    """Each row goes to two of six stacked experts. Each of eight clusters has its own function."""
    problem = np.random.default_rng(0)
    centres, maps = normal(problem, 8, 12), normal(problem, 8, 12, 4) / 3

    def rows(rng: np.random.Generator, *shape: int) -> tuple:
        cluster, offsets = rng.integers(8, size=shape), normal(rng, *shape, 12)
        targets = np.tanh(np.einsum("...i,...io->...o", offsets, maps[cluster]))
        return centres[cluster] + offsets / 2, targets + 0.05 * normal(rng, *shape, 4)

    return fitted(Experts(), rows, squared_error, 2000, 48, squared=True)


def mixture_density() -> Job:
    """The angle that gives a reading, which has up to three answers. The score is a perplexity."""

    def rows(rng: np.random.Generator, *shape: int) -> tuple:
        angles = rng.random((*shape, 1), np.float32)
        readings = angles + 0.3 * np.sin(2 * np.pi * angles) + 0.01 * normal(rng, *shape, 1)
        return 4 * readings - 2, angles

    def surprise(outputs: Array, angles: Array) -> Array:
        logits, means, log_scales = jnp.split(outputs, 3, axis=-1)
        densities = jax.scipy.stats.norm.logpdf(angles, means, jnp.exp(log_scales))
        return -nn.logsumexp(nn.log_softmax(logits) + densities, axis=-1).mean()

    job = fitted(mlp(48, 48, 15, activation=nn.tanh), rows, surprise, 2000, 64)
    return dataclasses.replace(job, final=lambda params: jnp.exp(job.final(params)))


class StateSpace(nn.Module):
    """A gated linear recurrence, in which each channel has its own learned decay."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        width, length = x.shape[-1], x.shape[-2]
        log_rates = self.param("log rates", lambda _: jnp.linspace(-3, 1, width))
        lags = np.subtract.outer(np.arange(length), np.arange(length))[..., None]
        kernel = (lags >= 0) * jnp.exp(-np.abs(lags) * jnp.exp(log_rates))
        normed = nn.LayerNorm()(x)
        states = jnp.einsum("tsc,bsc->btc", kernel, nn.Dense(width)(normed))
        return x + nn.Dense(width)(states * nn.silu(nn.Dense(width)(normed)))


def state_space_model() -> Job:
    layers = [nn.Embed(text.ALPHABET, 40), StateSpace(), StateSpace(), nn.Dense(text.ALPHABET)]
    return text.language_model(nn.Sequential(layers), text.source_code(), 1200, 12, 16)


class Mixer(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = nn.Dense(24)(x.reshape(-1, images.SIDE, images.SIDE))  # Each row is a token.
        for _ in range(2):
            x += mlp(24, images.SIDE, activation=nn.gelu)(nn.LayerNorm()(x).mT).mT
            x += mlp(48, 24, activation=nn.gelu)(nn.LayerNorm()(x))
        return nn.Dense(10)(x.mean(axis=1))


def mlp_mixer() -> Job:
    return images.classifier(Mixer(), 1200, 24, 3e-3)


def cox_model() -> Job:
    """A network's log hazard, by the partial likelihood within a batch. A third is censored."""
    problem = np.random.default_rng(0)
    inner, outer = normal(problem, 16, 8) / 3, normal(problem, 8)

    def patients(rng: np.random.Generator, *shape: int) -> tuple:
        x = normal(rng, *shape, 16)
        log_hazards = np.tanh(x @ inner) @ outer
        deaths, losses = rng.exponential(np.exp(-log_hazards)), rng.exponential(3, shape)
        return x, (np.float32(np.minimum(deaths, losses)), deaths < losses, log_hazards)

    def partial_loss(outputs: Array, outcomes: tuple) -> Array:
        times, died, _ = outcomes
        at_risk = nn.logsumexp(jnp.where(times >= times[:, None], outputs[:, 0], -1e9), axis=1)
        return jnp.mean(died * (at_risk - outputs[:, 0]))

    model = mlp(48, 48, 1)
    x, (_, _, truth) = patients(np.random.default_rng(999), 4096)
    job = fitted(model, patients, partial_loss, 1500, 64, squared=True)
    # The level of a log hazard is not identified, so the score is the variance of its error.
    return dataclasses.replace(job, final=lambda p: jnp.var(model.apply(p, x)[:, 0] - truth))
