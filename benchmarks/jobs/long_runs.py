"""Small networks that train for as many steps as large ones do."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jobs import held_out, networks
from jobs.job import Job, mlp
from jobs.networks import BYTES, UNSEEN_DIGITS, digits, halved


class Window(nn.Module):
    """An MLP that reads the last four bytes."""

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        x = nn.Embed(BYTES, 12)(tokens)
        padded = jnp.pad(x, ((0, 0), (3, 0), (0, 0)))
        recent = [padded[:, first : first + x.shape[1]] for first in range(4)]
        return mlp(64, 64, BYTES)(jnp.concatenate(recent, -1))


def window(steps: int = 30_000) -> Job:
    return held_out.language_model(Window(), steps, 4, 4e-3)


def gru(steps: int = 12_000) -> Job:
    layers = [nn.Embed(BYTES, 16), nn.RNN(nn.GRUCell(32)), nn.Dense(BYTES)]
    return held_out.language_model(nn.Sequential(layers), steps, 4, 8e-3)


def denoiser(steps: int = 20_000) -> Job:
    """An MLP takes the noise out of digits, under the squared loss."""
    model = mlp(64, 64, 196, activation=nn.silu)
    images = jnp.asarray(halved(digits()[0]).reshape(-1, 196))

    def loss(params: dict, batch: tuple) -> Array:
        rows, seed = batch
        noise = jax.random.uniform(jax.random.key(seed), images[rows].shape, minval=-1)
        return jnp.mean((model.apply(params, images[rows] + noise / 2) - images[rows]) ** 2)

    def batches(rng: np.random.Generator) -> tuple:
        rows = rng.integers(UNSEEN_DIGITS, len(images), size=(steps, 16))
        return rows, rng.integers(2**31, size=steps)

    scored = np.arange(UNSEEN_DIGITS), 999
    return Job(
        lambda key: model.init(key, images[:1]), batches, loss, lambda p: loss(p, scored), 4e-3
    )


# Those below are kept out of all tuning. Score a change on them only once it is final.


def llama(steps: int = 30_000) -> Job:
    model = networks.Llama(width=32, layers=1, hidden=96)
    return held_out.language_model(model, steps, 4, 4e-3)


def wavenet(steps: int = 20_000) -> Job:
    return held_out.language_model(held_out.WaveNet(width=16), steps, 4, 8e-3)


def lstm(steps: int = 12_000) -> Job:
    layers = [nn.Embed(BYTES, 24), nn.RNN(nn.OptimizedLSTMCell(40)), nn.Dense(BYTES)]
    return held_out.language_model(nn.Sequential(layers), steps, 4, 8e-3)


def inpainter(steps: int = 15_000) -> Job:
    return held_out.inpainter(width=16, steps=steps, batch=8)
