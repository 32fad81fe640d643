"""PPO on CartPole, with the constants of Gymnasium's CartPole-v1. It is kept out of all tuning."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jobs.job import Factory, PyTree, descend, served

CARTS, HORIZON, ROUNDS, EPOCHS, BATCHES = 4, 128, 400, 4, 4
LONGEST = 500  # An episode ends after this many moves, so this is the best return.
DISCOUNT, TRACE, CLIP = 0.99, 0.95, 0.2


class Carts(NamedTuple):
    """Each cart's place, speed, angle and spin, and the moves that its episode has lasted."""

    seen: Array
    moves: Array


def new_carts(key: Array, count: int) -> Carts:
    return Carts(jax.random.uniform(key, (count, 4), minval=-0.05, maxval=0.05), jnp.zeros(count))


def pushed(carts: Carts, right: Array) -> tuple[Carts, Array]:
    """The carts a fiftieth of a second later, and whether each one's episode has ended."""
    _, speed, angle, spin = carts.seen.T
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    pull = (jnp.where(right, 10.0, -10.0) + 0.05 * spin**2 * sine) / 1.1
    torque = (9.8 * sine - cosine * pull) / (0.5 * (4 / 3 - 0.1 * cosine**2 / 1.1))
    thrust = pull - 0.05 * torque * cosine / 1.1
    seen = carts.seen + 0.02 * jnp.stack([speed, thrust, spin, torque], axis=1)
    fallen = (jnp.abs(seen[:, 0]) > 2.4) | (jnp.abs(seen[:, 2]) > np.radians(12))
    return Carts(seen, carts.moves + 1), fallen | (carts.moves + 1 >= LONGEST)


class Agent(nn.Module):
    """An actor and a critic. It gives the log probabilities of the two moves, and the value."""

    @nn.compact
    def __call__(self, seen: Array) -> tuple[Array, Array]:
        def tower(outputs: int, gain: float) -> Array:
            x = seen
            for _ in range(2):
                x = nn.tanh(nn.Dense(64, kernel_init=nn.initializers.orthogonal(2**0.5))(x))
            return nn.Dense(outputs, kernel_init=nn.initializers.orthogonal(gain))(x)

        return nn.log_softmax(tower(2, 0.01)), tower(1, 1.0)[..., 0]


AGENT = Agent()


def play(params: PyTree, carts: Carts, key: Array) -> tuple[Carts, tuple]:
    """Plays `HORIZON` moves, and gives them with their advantages and their returns."""

    def move(carts: Carts, key: Array) -> tuple[Carts, tuple]:
        to_act, to_start = jax.random.split(key)
        policy, value = AGENT.apply(params, carts.seen)
        right = jax.random.categorical(to_act, policy)
        after, ended = pushed(carts, right)
        seen = jnp.where(ended[:, None], new_carts(to_start, CARTS).seen, after.seen)
        chosen = jnp.where(right, policy[:, 1], policy[:, 0])
        after = Carts(seen, jnp.where(ended, 0, after.moves))
        return after, (carts.seen, right, chosen, value, ended)

    def look_back(later: tuple, now: tuple) -> tuple[tuple, Array]:
        (advantage, next_value), (value, ended) = later, now
        advantage = 1 - value + DISCOUNT * ~ended * (next_value + TRACE * advantage)
        return (advantage, value), advantage

    carts, moves = lax.scan(move, carts, jax.random.split(key, HORIZON))
    seen, right, chosen, values, ended = moves
    last = jnp.zeros(CARTS), AGENT.apply(params, carts.seen)[1]
    _, advantages = lax.scan(look_back, last, (values, ended), reverse=True)
    played = seen, right, chosen, advantages, advantages + values
    return carts, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), played)


def loss(params: PyTree, batch: tuple) -> Array:
    seen, right, chosen, advantages, returns = batch
    policy, values = AGENT.apply(params, seen)
    odds = jnp.exp(jnp.where(right, policy[:, 1], policy[:, 0]) - chosen)
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(odds * advantages, jnp.clip(odds, 1 - CLIP, 1 + CLIP) * advantages)
    entropy = -jnp.sum(jnp.exp(policy) * policy, axis=1)
    return jnp.mean((values - returns) ** 2 / 4 - gain - 0.01 * entropy)


def mean_return(params: PyTree) -> Array:
    """The mean length of 64 fresh episodes."""

    def move(carry: tuple, key: Array) -> tuple[tuple, Array]:
        carts, alive = carry
        right = jax.random.categorical(key, AGENT.apply(params, carts.seen)[0])
        carts, ended = pushed(carts, right)
        return (carts, alive & ~ended), alive.mean()

    keys = jax.random.split(jax.random.key(999), LONGEST + 1)
    return lax.scan(move, (new_carts(keys[0], 64), jnp.ones(64, bool)), keys[1:])[1].sum()


class CartPole:
    """Stands in for a `Job`, whose batches cannot depend on the model.

    The score is `LONGEST` over the mean return, so that it is lower for a better agent.
    """

    rate = 3e-4

    def __init__(self, rounds: int = ROUNDS) -> None:
        self.rounds = rounds
        self.steps = rounds * EPOCHS * BATCHES

    def lengthened(self, factor: float) -> "CartPole":
        return CartPole(round(factor * self.rounds))

    def recorder(self, make: Factory, marks: int):
        """As `Job.recorder`."""

        @jax.jit
        def train(setting, seed: Array) -> Array:
            optimizer = make(setting)

            def one_round(carry: tuple, key: Array) -> tuple[tuple, PyTree]:
                learner, carts = carry
                to_play, to_shuffle = jax.random.split(key)
                carts, played = play(learner[0], carts, to_play)
                rows = jnp.tile(jnp.arange(CARTS * HORIZON), (EPOCHS, 1))
                rows = jax.random.permutation(to_shuffle, rows, axis=1, independent=True)
                batches = jax.tree.map(lambda x: x[rows.reshape(EPOCHS * BATCHES, -1)], played)
                learner, _ = lax.scan(descend(loss, optimizer), learner, batches)
                return (learner, carts), served(*learner)

            to_start, to_place, to_train = jax.random.split(jax.random.key(seed), 3)
            params = AGENT.init(to_start, jnp.zeros(4))
            carry = (params, optimizer.init(params)), new_carts(to_place, CARTS)
            _, agents = lax.scan(one_round, carry, jax.random.split(to_train, self.rounds))
            marked = np.arange(1, marks + 1) * self.rounds // marks - 1
            return LONGEST / lax.map(mean_return, jax.tree.map(lambda x: x[marked], agents))

        return lambda setting, seed: np.asarray(train(setting, seed))
