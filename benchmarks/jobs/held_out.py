"""Networks that are kept out of all tuning. Score a change on them only once it is final."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jobs.job import Job, cross_entropy
from jobs.networks import BYTES, HEAD, LENGTH, halved, next_byte, on_digits


def language_model(model: nn.Module, steps: int, batch: int, rate: float) -> Job:
    tokens = jnp.zeros((1, LENGTH), int)
    return next_byte(lambda key: model.init(key, tokens), model.apply, steps, batch, rate)


class Convolution(nn.Module):
    """A 3 by 3 convolution as a product, which XLA runs several times faster on a CPU."""

    channels: int
    stride: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        side, shape = x.shape[1], (3, 3, x.shape[-1], self.channels)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        padded = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
        windows = [slice(first, first + side, self.stride) for first in range(3)]
        patches = [padded[:, rows, columns] for rows in windows for columns in windows]
        return jnp.concatenate(patches, -1) @ kernel.reshape(-1, self.channels)


class ResNet(nn.Module):
    """It has group norms, which need no running statistics."""

    @nn.compact
    def __call__(self, images: Array) -> Array:
        def convolved(x: Array, channels: int, stride: int = 1) -> Array:
            return nn.GroupNorm(4)(Convolution(channels, stride)(x))

        x = halved(images)[..., None]
        for channels in (16, 32):
            x = nn.relu(convolved(x, channels, stride=2))
            x = nn.relu(x + convolved(nn.relu(convolved(x, channels)), channels))
        return nn.Dense(10)(x.mean((1, 2)))


def resnet() -> Job:
    model = ResNet()

    def loss(params: dict, images: Array, labels: Array) -> Array:
        return cross_entropy(model.apply(params, images), labels)

    return on_digits(lambda key: model.init(key, jnp.zeros((1, 28, 28))), loss, 1200, 32, 1e-2)


def lstm() -> Job:
    layers = [nn.Embed(BYTES, 32), nn.RNN(nn.OptimizedLSTMCell(96)), nn.Dense(BYTES)]
    return language_model(nn.Sequential(layers), 1200, 8, 1e-2)


class Layer(nn.Module):
    @nn.compact
    def __call__(self, x: Array, _: None) -> tuple[Array, None]:
        width = x.shape[-1]
        attend = nn.MultiHeadDotProductAttention(width // HEAD)
        x += attend(nn.LayerNorm()(x), mask=np.tri(LENGTH, dtype=bool))
        hidden = nn.gelu(nn.Dense(768)(nn.LayerNorm()(x)))
        return x + nn.Dense(width)(hidden), None


class Scanned(nn.Module):
    """Flax's own attention and initializers, in layers that `nn.scan` stacks."""

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        x = nn.Embed(BYTES, 96)(tokens) + nn.Embed(LENGTH, 96)(jnp.arange(LENGTH))
        layers = nn.scan(Layer, variable_axes={"params": 0}, split_rngs={"params": True}, length=2)
        x, _ = layers()(x, None)
        return nn.Dense(BYTES)(nn.LayerNorm()(x))


def scanned() -> Job:
    return language_model(Scanned(), 1000, 8, 3e-3)


class WaveNet(nn.Module):
    """Gated causal convolutions, whose reach doubles from layer to layer."""

    width: int = 64

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        x = nn.Embed(BYTES, self.width)(tokens)
        for reach in (1, 2, 4, 8):
            earlier = jnp.pad(x, ((0, 0), (reach, 0), (0, 0)))[:, :LENGTH]
            both = jnp.concatenate([x, earlier], -1)
            value, gate = jnp.split(nn.Dense(2 * self.width)(both), 2, -1)
            x += nn.Dense(self.width)(nn.tanh(value) * nn.sigmoid(gate))
        return nn.Dense(BYTES)(nn.relu(nn.Dense(2 * self.width)(nn.relu(x))))


def wavenet() -> Job:
    return language_model(WaveNet(), 2000, 8, 3e-3)


class Inpainter(nn.Module):
    """A gated MLP over the rows of a digit. It sees every second row, and gives all of them."""

    width: int

    @nn.compact
    def __call__(self, images: Array) -> Array:
        x = nn.Dense(self.width)(images[:, ::2])
        for _ in range(2):
            value, gate = jnp.split(nn.gelu(nn.Dense(4 * self.width)(nn.LayerNorm()(x))), 2, -1)
            across = nn.Dense(
                14, kernel_init=nn.initializers.normal(1e-3), bias_init=nn.initializers.ones
            )
            x += nn.Dense(self.width)(value * across(nn.LayerNorm()(gate).mT).mT)
        return nn.Dense(56)(nn.LayerNorm()(x)).reshape(images.shape)


def inpainter(width: int = 64, steps: int = 1500, batch: int = 16) -> Job:
    model = Inpainter(width)

    def loss(params: dict, images: Array, _: Array) -> Array:
        logits = model.apply(params, images)
        return jnp.mean(nn.softplus(logits) - images * logits)

    return on_digits(lambda key: model.init(key, jnp.zeros((1, 28, 28))), loss, steps, batch, 1e-2)
