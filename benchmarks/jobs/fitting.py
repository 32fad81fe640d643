"""Fitting functions with little or no noise: teachers, photographs and differential equations."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_sample_image

from jobs.job import Job, mlp, normal


def regression(model: nn.Module, draw: Callable, steps: int, batch: int, rate: float) -> Job:
    """Least squares on the endless pairs that `draw(rng, *shape)` makes."""

    def loss(params: dict, data: tuple) -> Array:
        return jnp.mean((model.apply(params, data[0]) - data[1]) ** 2)

    fresh = draw(np.random.default_rng(999), 8192)
    return Job(
        start=lambda key: model.init(key, fresh[0][:1]),
        batches=lambda rng: draw(rng, steps, batch),
        loss=loss,
        final=lambda params: loss(params, fresh),
        rate=rate,
        squared=True,
    )


def teacher(rng: np.random.Generator, inputs: int) -> Callable[[np.ndarray], np.ndarray]:
    """A random network with 8 hidden units and outputs of about unit size."""
    first, second = normal(rng, inputs, 8) / inputs**0.5, normal(rng, 8, 1) / 2
    return lambda x: np.tanh(x @ first) @ second


def low_noise() -> Job:
    truth = teacher(np.random.default_rng(1), 10)

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        x = normal(rng, *shape, 10)
        return x, truth(x) + 0.01 * normal(rng, *shape, 1)

    return regression(mlp(32, 32, 1, activation=nn.tanh), draw, 4000, 32, 3e-3)


def ill_conditioned() -> Job:
    """Linear regression whose correlated features have a condition number of 10,000."""
    problem = np.random.default_rng(2)
    mixing = np.logspace(0, -2, 50)[:, None] * np.linalg.qr(normal(problem, 50, 50))[0]
    weights = 10 * normal(problem, 50, 1)

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        x = normal(rng, *shape, 50) @ mixing
        return x, x @ weights + 0.3 * normal(rng, *shape, 1)

    return regression(nn.Dense(1), draw, 3000, 16, 3e-2)


def raw_table() -> Job:
    """A network on features that nobody standardized: their means and spreads reach 500."""
    problem = np.random.default_rng(3)
    truth, spreads = teacher(problem, 12), np.geomspace(20, 500, 12)
    means = spreads * problem.uniform(0, 1, 12)

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        z = normal(rng, *shape, 12)
        return means + spreads * z, truth(z) + 0.1 * normal(rng, *shape, 1)

    return regression(mlp(32, 1), draw, 4000, 32, 3e-3)


def _pixels(name: str) -> Callable:
    """Draws (position, colour) pairs from one of scikit-learn's photographs, at 53 by 80."""
    image = load_sample_image(name)[:424].reshape(53, 8, 80, 8, 3).mean((1, 3)) / 255

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        at = rng.integers((53, 80), size=(*shape, 2))
        return at / 40 - 1, image[at[..., 0], at[..., 1]]

    return draw


def fourier_image() -> Job:
    waves = 8 * normal(np.random.default_rng(4), 2, 24)
    model = nn.Sequential(
        [lambda x: jnp.hstack([jnp.sin(x @ waves), jnp.cos(x @ waves)]), mlp(48, 48, 3)]
    )
    return regression(model, _pixels("china.jpg"), 1500, 96, 1e-2)


class Siren(nn.Module):
    """A network of sines. Its factor of 30 inside each sine makes the hidden weights small."""

    @nn.compact
    def __call__(self, x: Array) -> Array:
        def uniform(limit: float) -> Callable:
            return lambda key, shape, dtype: jax.random.uniform(key, shape, dtype, -limit, limit)

        hidden = (6 / 48) ** 0.5 / 30
        for limit in (0.5, hidden, hidden):
            x = jnp.sin(30 * nn.Dense(48, kernel_init=uniform(limit))(x))
        return nn.Dense(3, kernel_init=uniform(hidden))(x)


def siren_image() -> Job:
    return regression(Siren(), _pixels("flower.jpg"), 1500, 128, 1e-3)


def physics_informed(width: int, loss: Callable, points: np.ndarray, steps: int) -> Job:
    """Minimizes `loss(u, points)` over a network u, on all the points at every step."""
    model = mlp(width, width, 1, activation=nn.tanh)

    def residual(params: dict, _: object = None) -> Array:
        return loss(lambda *x: model.apply(params, jnp.stack(x))[0], *points.T)

    return Job(
        start=lambda key: model.init(key, points[0]),
        batches=lambda _: np.zeros(steps),
        loss=residual,
        final=residual,
        rate=3e-3,
        squared=True,
    )


def _derivative(u: Callable) -> Callable:
    """The derivative in the first argument."""
    return lambda x, *rest: jax.jvp(lambda x: u(x, *rest), (x,), (jnp.ones_like(x),))[1]


def poisson_equation() -> Job:
    """-u'' = f on [-1, 1] with u = 0 at both ends, where u = sin(pi x) + sin(3 pi x) / 3."""

    def loss(u: Callable, x: Array) -> Array:
        source = np.pi**2 * (jnp.sin(np.pi * x) + 3 * jnp.sin(3 * np.pi * x))
        inside = jax.vmap(_derivative(_derivative(u)))(x) + source
        return jnp.mean(inside**2) + 10 * jnp.sum(jax.vmap(u)(jnp.array([-1.0, 1.0])) ** 2)

    return physics_informed(24, loss, np.linspace(-1, 1, 48, dtype=np.float32)[:, None], 3000)


def burgers_equation() -> Job:
    """u_t + u u_x = u_xx / 20 from u = -sin(pi x), with u = 0 at x = -1 and x = 1."""

    def loss(u: Callable, x: Array, t: Array) -> Array:
        def equation(x: Array, t: Array) -> Array:
            u_x, u_t = _derivative(u), _derivative(lambda t, x: u(x, t))
            return u_t(t, x) + u(x, t) * u_x(x, t) - _derivative(u_x)(x, t) / 20

        start = jax.vmap(u)(x, 0 * t) + jnp.sin(np.pi * x)
        walls = jax.vmap(u)(jnp.sign(x), t)
        return jnp.mean(jax.vmap(equation)(x, t) ** 2 + start**2 + walls**2)

    points = np.random.default_rng(5).uniform((-1, 0), (1, 1), (128, 2)).astype(np.float32)
    return physics_informed(20, loss, points, 4000)
