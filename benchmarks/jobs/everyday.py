"""Kinds of training in which a rate can run away, or must be found from very little."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from sklearn.datasets import load_digits

from jobs.job import Job, cross_entropy, following, mlp, normal, pull


def _digits() -> tuple[Array, Array]:
    x, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    return jnp.asarray(x[order] / 16), jnp.asarray(y[order])


def batch_norm() -> Job:
    """A dense layer and then batch normalization, scored with the running statistics."""
    (x, y), first, last = _digits(), nn.Dense(32), nn.Dense(10)

    def start(key: Array) -> dict:
        a, b = jax.random.split(key)
        own = first.init(a, x[0]), jnp.ones(32), jnp.zeros(32), last.init(b, jnp.zeros(32))
        return {"own": own, "follower": (jnp.zeros(32), jnp.ones(32))}

    def forward(own: tuple, rows: Array, moments: tuple | None) -> tuple[Array, tuple]:
        hidden = first.apply(own[0], x[rows])
        mean, variance = moments or (hidden.mean(0), hidden.var(0))
        hidden = (hidden - mean) * lax.rsqrt(variance + 1e-5) * own[1] + own[2]
        return cross_entropy(last.apply(own[3], nn.relu(hidden)), y[rows]), (mean, variance)

    def loss(params: dict, rows: Array) -> Array:
        value, moments = forward(params["own"], rows, None)
        return value + pull(params["follower"], moments)

    def final(params: dict) -> Array:
        return forward(params["own"], np.arange(1200, len(y)), params["follower"])[0]

    return Job(
        start, lambda rng: rng.integers(1200, size=(1000, 32)), loss, final, 3e-3, wrap=following
    )


def small_set() -> Job:
    """Many epochs over 100 digits. The score is the rate of errors on the others."""
    (x, y), model = _digits(), mlp(32, 10)
    return Job(
        start=lambda key: model.init(key, x[0]),
        batches=lambda rng: rng.integers(100, size=(10_000, 32)),
        loss=lambda params, rows: cross_entropy(model.apply(params, x[rows]), y[rows]),
        final=lambda params: jnp.mean(model.apply(params, x[100:]).argmax(1) != y[100:]),
        rate=1e-2,
    )


def neural_ode() -> Job:
    """A network is the vector field of a damped pendulum, learned through 8 midpoint steps."""
    model = mlp(32, 2, activation=nn.tanh)

    def flow(field, z: Array) -> Array:
        return lax.scan(lambda z, _: (z + 0.2 * field(z + 0.1 * field(z)),) * 2, z, length=8)[1]

    def pendulum(z: Array) -> Array:
        return jnp.stack([z[:, 1], -jnp.sin(z[:, 0]) - 0.2 * z[:, 1]], axis=-1)

    def loss(params: dict, z: Array) -> Array:
        return jnp.mean((flow(lambda z: model.apply(params, z), z) - flow(pendulum, z)) ** 2)

    def draw(rng: np.random.Generator, *shape: int) -> np.ndarray:
        return rng.uniform(-2, 2, (*shape, 2)).astype(np.float32)

    fresh = draw(np.random.default_rng(999), 1024)
    return Job(
        start=lambda key: model.init(key, fresh[0]),
        batches=lambda rng: draw(rng, 1500, 16),
        loss=loss,
        final=lambda params: loss(params, fresh),
        rate=1e-2,
        squared=True,
    )


def gaussian_process() -> Job:
    """The logs of a kernel's lengths, size and noise start at 0. It is scored on fresh points."""
    rng = np.random.default_rng(10)
    x = rng.uniform(-3, 3, (564, 3)).astype(np.float32)
    truth = 5 * np.sin(2 * x[:, 0]) + x[:, 1] ** 2
    y = truth[:64] + 0.2 * normal(rng, 64)

    def kernel(logs: dict, a: Array) -> Array:
        distances = jnp.sum(((a[:, None] - x[:64]) * jnp.exp(-logs["lengths"])) ** 2, axis=-1)
        return jnp.exp(2 * logs["size"] - distances / 2)

    def covariance(logs: dict) -> Array:
        jitter = 1e-5 * jnp.exp(2 * logs["size"])
        return kernel(logs, x[:64]) + (jnp.exp(2 * logs["noise"]) + jitter) * np.eye(64)

    def loss(logs: dict, _: Array) -> Array:
        return -jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance(logs))

    def final(logs: dict) -> Array:
        fit = kernel(logs, x[64:]) @ jnp.linalg.solve(covariance(logs), y)
        return jnp.mean((fit - truth[64:]) ** 2)

    zeros = {"lengths": jnp.zeros(3), "size": jnp.zeros(()), "noise": jnp.zeros(())}
    return Job(lambda _: zeros, lambda _: np.zeros(300), loss, final, 0.1, squared=True)


def parity() -> Job:
    """The product of 4 signs out of 20 is learned only after a long plateau."""
    model = mlp(64, 1)

    def loss(params: dict, x: Array) -> Array:
        return jnp.mean(nn.softplus(-model.apply(params, x)[:, 0] * x[:, :4].prod(1)))

    return Job(
        start=lambda key: model.init(key, jnp.zeros(20)),
        batches=lambda rng: np.sign(normal(rng, 5000, 32, 20)),
        loss=loss,
        final=None,
        rate=1e-2,
    )
