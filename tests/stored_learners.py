"""The learners whose states from release 0.2.0 are in `fixtures/learners-0.2*`.

Each learned the rounds up to `LEARNED`. What that release played in the next 60 is under its
name in `learners-0.2.npz`. Never rewrite a fixture.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ctw_jax as cj

from helpers import AXIS, LEARNERS, regression, side_for

ROUNDS, LEARNED = 1200, 600
X, Y = (np.float32(x) for x in regression(ROUNDS, seed=36))
START = np.zeros(3, "float32")
NAMES = """kt kt-auto kt-side ctw forest forest-addition mixture addition tree_addition normalized
forest-memory""".split()
TRANSFORMATIONS = {"as_optax": cj.as_optax(cj.ctw(2, AXIS)), "optimizer": cj.optimizer()}


def learn(name, rounds, state, units=1.0):
    learner = LEARNERS[name]
    side = side_for(learner, ROUNDS)
    side = None if side is None else side[rounds]
    data = X[rounds] * np.float32(units), Y[rounds]
    return cj.run(learner, cj.losses.absolute, START, data, side=side, state=state, actions=True)


def train(name, rounds, carry):
    """Returns the parameters and the state, and the parameters of each round."""
    tx = TRANSFORMATIONS[name]

    def step(carry, row):
        params, state = carry
        updates, state = tx.update(jax.grad(cj.losses.absolute)(params, row), state, params)
        return (optax.apply_updates(params, updates), state), params

    return jax.lax.scan(step, carry, (X[rounds], Y[rounds]))


def fresh_states():
    """Like the fixtures' states. "raw" had rows ten times as long, and "batch" is two forests."""
    found = {name: LEARNERS[name].init(START) for name in NAMES}
    found |= {name: (jnp.asarray(START), tx.init(START)) for name, tx in TRANSFORMATIONS.items()}
    batch = jax.vmap(LEARNERS["forest"].init)(np.stack([START, START]))
    return found | {"raw": found["ctw"], "batch": batch, "intervals": cj.intervals(Y[:1]).state}
