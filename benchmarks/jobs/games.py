"""Training whose data depends on the model, or whose loss depends on another player."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jobs.job import Job, following, mlp, normal, pull, separately

HORIZON = 24


def policy_gradient() -> Job:
    """An actor pushes a mass toward the origin, and a critic gives the baseline.

    The score is the mean cost of fresh episodes.
    """
    actor, critic = mlp(32, 3, activation=nn.tanh), mlp(32, 1, activation=nn.tanh)

    def episodes(params: dict, draws: tuple) -> tuple[Array, Array, Array]:
        def move(z: Array, gumbels: Array) -> tuple[Array, tuple]:
            action = jnp.argmax(actor.apply(params, z) + gumbels, axis=-1)
            speed = z[:, 1] + 0.25 * (action - 1)
            after = jnp.stack([z[:, 0] + 0.25 * speed, speed], axis=-1)
            return after, (z, action, jnp.minimum(jnp.abs(after[:, 0]), 3))

        return lax.scan(move, *draws)[1]

    def loss(params: dict, draws: tuple) -> Array:
        z, actions, costs = lax.stop_gradient(episodes(params["actor"], draws))
        ahead = np.triu(0.9 ** np.abs(np.subtract.outer(*[np.arange(HORIZON)] * 2))) @ costs
        excess = ahead - critic.apply(params["critic"], z)[..., 0]
        chosen = jnp.sum(
            nn.log_softmax(actor.apply(params["actor"], z)) * nn.one_hot(actions, 3), -1
        )
        return jnp.mean(chosen * lax.stop_gradient(excess) + excess**2 / 2)

    def draw(rng: np.random.Generator, count: int, *steps: int) -> tuple:
        gumbels = rng.gumbel(size=(*steps, HORIZON, count, 3)).astype(np.float32)
        return normal(rng, *steps, count, 2) * np.float32([1, 0.5]), gumbels

    def start(key: Array) -> dict:
        a, b = jax.random.split(key)
        return {"actor": actor.init(a, jnp.zeros(2)), "critic": critic.init(b, jnp.zeros(2))}

    fresh = draw(np.random.default_rng(999), 1024)
    return Job(
        start,
        lambda rng: draw(rng, 8, 1000),
        loss,
        lambda p: episodes(p["actor"], fresh)[2].mean(),
        3e-3,
    )


def gan() -> Job:
    """Each player has its own optimizer. The score is the sliced Wasserstein distance to a ring."""
    maker, judge = mlp(32, 32, 2), mlp(32, 32, 1)

    def draw(rng: np.random.Generator, *shape: int) -> tuple:
        angles = np.float32(np.pi / 3 * rng.integers(6, size=shape))
        ring = 2 * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        return ring + 0.3 * normal(rng, *shape, 2), normal(rng, *shape, 4)

    def loss(params: dict, batch: tuple) -> Array:
        fake, fixed = maker.apply(params["maker"], batch[1]), lax.stop_gradient(params["judge"])
        fooling = nn.softplus(-judge.apply(fixed, fake))
        judging = nn.softplus(judge.apply(params["judge"], lax.stop_gradient(fake)))
        return jnp.mean(fooling + judging + nn.softplus(-judge.apply(params["judge"], batch[0])))

    def final(params: dict) -> Array:
        real, noise = draw(np.random.default_rng(999), 4096)
        angles = np.linspace(0, np.pi, 16, endpoint=False)
        lines = np.stack([np.cos(angles), np.sin(angles)])
        fake = maker.apply(params["maker"], noise)
        return jnp.abs(jnp.sort(fake @ lines, 0) - np.sort(real @ lines, 0)).mean()

    def start(key: Array) -> dict:
        a, b = jax.random.split(key)
        return {"maker": maker.init(a, jnp.zeros(4)), "judge": judge.init(b, jnp.zeros(2))}

    return Job(start, lambda rng: draw(rng, 3000, 64), loss, final, 1e-3, wrap=separately)


def q_learning() -> Job:
    """A network learns the values of moves on a grid with a pit, from a slow copy of itself.

    The score is its squared distance from the true values.
    """
    model, cells = mlp(32, 32, 4), np.indices((8, 8)).reshape(2, -1).T
    moved = np.clip(cells[:, None] + [[0, 1], [0, -1], [1, 0], [-1, 0]], 0, 7) @ [8, 1]
    rewards = 1.0 * (moved == 54) - np.isin(moved, [27, 28, 35, 36])
    truth = np.zeros((64, 4))
    for _ in range(300):
        truth = rewards + 0.9 * truth.max(1)[moved]
    x, moved, rewards = map(jnp.asarray, (cells / 3.5 - 1, moved, rewards))

    def loss(params: dict, batch: tuple) -> Array:
        cell, move, noise = batch
        later = lax.stop_gradient(model.apply(params["follower"], x[moved[cell, move]]).max(1))
        value = jnp.sum(model.apply(params["own"], x[cell]) * nn.one_hot(move, 4), axis=1)
        errors = rewards[cell, move] + 0.3 * noise + 0.9 * later - value
        return jnp.mean(errors**2) + pull(params["follower"], params["own"])

    def batches(rng: np.random.Generator) -> tuple:
        shape = 6000, 32
        return rng.integers(64, size=shape), rng.integers(4, size=shape), normal(rng, *shape)

    return Job(
        start=lambda key: dict.fromkeys(["own", "follower"], model.init(key, x[0])),
        batches=batches,
        loss=loss,
        final=lambda params: jnp.mean((model.apply(params["own"], x) - truth) ** 2),
        rate=3e-3,
        squared=True,
        wrap=following,
    )
