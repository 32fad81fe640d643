"""Models of sequences. The text is the source of Python's library and its language reference."""

import dataclasses
import functools
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jobs.job import Job, cross_entropy, descend

ALPHABET = 96  # the printable ASCII characters
SMALL_NORMAL = nn.initializers.normal(0.02)


class Transformer(nn.Module):
    """A GPT-style decoder, or with `gpt=False` one with late norms and Flax's initializers."""

    width: int
    layers: int
    heads: int
    gpt: bool = True

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        dense = {"kernel_init": SMALL_NORMAL} if self.gpt else {}
        embed = {"embedding_init": SMALL_NORMAL} if self.gpt else {}
        length = tokens.shape[1]

        def attend(x: Array) -> Array:
            qkv = nn.Dense(3 * self.width, use_bias=False, **dense)(x)
            q, k, v = qkv.reshape(len(x), length, 3, self.heads, -1).transpose(2, 0, 3, 1, 4)
            logits = q @ k.swapaxes(-1, -2) * q.shape[-1] ** -0.5
            mixed = nn.softmax(jnp.where(np.tri(length, dtype=bool), logits, -1e9)) @ v
            return nn.Dense(self.width, **dense)(mixed.swapaxes(1, 2).reshape(x.shape))

        def feed_forward(x: Array) -> Array:
            return nn.Dense(self.width, **dense)(nn.relu(nn.Dense(4 * self.width, **dense)(x)))

        x = nn.Embed(ALPHABET, self.width, **embed)(tokens)
        x += nn.Embed(length, self.width, **embed)(jnp.arange(length))
        for block in (attend, feed_forward) * self.layers:
            x = x + block(nn.LayerNorm()(x)) if self.gpt else nn.LayerNorm()(x + block(x))
        return nn.Dense(ALPHABET, **dense)(nn.LayerNorm()(x) if self.gpt else x)


def _tokens(text: str) -> np.ndarray:
    codes = np.frombuffer(" ".join(text.split()).encode("ascii", "ignore"), np.uint8)
    return np.clip(codes.astype(np.int32) - 32, 0, ALPHABET - 1)


@functools.cache
def source_code() -> np.ndarray:
    """About 3.5 million characters."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py"))
    return _tokens(" ".join(file.read_text("utf-8") for file in files))


@functools.cache
def prose() -> np.ndarray:
    """About 400,000 characters."""
    return _tokens(" ".join(sorted(set(topics.values()))))


def language_model(model: nn.Module, text: np.ndarray, steps: int, batch: int, length: int) -> Job:
    """Predicts the next character. It is scored on 256 fresh windows of the same text."""

    def windows(rng: np.random.Generator, *shape: int) -> np.ndarray:
        return text[rng.integers(len(text) - length, size=(*shape, 1)) + np.arange(length + 1)]

    def loss(params: dict, tokens: Array) -> Array:
        return cross_entropy(model.apply(params, tokens[:, :-1]), tokens[:, 1:])

    fresh = windows(np.random.default_rng(999), 256)
    return Job(
        start=lambda key: model.init(key, fresh[:1, :-1]),
        batches=lambda rng: windows(rng, steps, batch),
        loss=loss,
        final=lambda params: loss(params, fresh),
        rate=3e-3,
    )


def transformer() -> Job:
    return language_model(Transformer(64, 2, 2), source_code(), 1500, 8, 32)


def fine_tuning() -> Job:
    """A transformer that Adam trained on source code goes on for 200 steps on prose."""
    model = Transformer(32, 2, 2)
    first = language_model(model, source_code(), 1500, 12, 16)
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, 1e-2, 100, first.steps))
    params, batches = first.inputs(999)
    (trained, _), _ = jax.lax.scan(descend(first.loss, adam), (params, adam.init(params)), batches)
    second = language_model(model, prose(), 200, 12, 16)
    return dataclasses.replace(second, start=lambda _: trained)


def late_norm_transformer() -> Job:
    return language_model(Transformer(48, 2, 4, gpt=False), prose(), 1000, 8, 24)


def large_transformer(steps: int) -> Job:
    """It has 3.2 million parameters."""
    return language_model(Transformer(256, 4, 4), source_code(), steps, 8, 64)


def gru() -> Job:
    layers = [nn.Embed(ALPHABET, 16), nn.RNN(nn.GRUCell(32)), nn.Dense(ALPHABET)]
    return language_model(nn.Sequential(layers), source_code(), 800, 16, 12)


def lstm_adding() -> Job:
    """An LSTM adds the two marked numbers of a sequence of 16."""
    model = nn.Sequential([nn.RNN(nn.OptimizedLSTMCell(24)), lambda x: x[:, -1], nn.Dense(1)])

    def sequences(rng: np.random.Generator, *shape: int) -> np.ndarray:
        marks = rng.permuted(np.broadcast_to(np.arange(16) < 2, (*shape, 16)), axis=-1)
        return np.stack([rng.random((*shape, 16), np.float32), marks], axis=-1)

    def loss(params: dict, x: Array) -> Array:
        return jnp.mean((model.apply(params, x)[:, 0] - x.prod(-1).sum(-1)) ** 2)

    fresh = sequences(np.random.default_rng(999), 1024)
    return Job(
        start=lambda key: model.init(key, fresh[:1]),
        batches=lambda rng: sequences(rng, 2000, 16),
        loss=loss,
        final=lambda params: loss(params, fresh),
        rate=1e-2,
        squared=True,
    )
