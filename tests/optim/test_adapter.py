import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj

from helpers import LEARNERS, assert_close, gradients, play, side_for, slow_but_for

GRADS = gradients(30)


def followed(learner, **extra):
    tx = optax.chain(optax.identity(), cj.as_optax(learner))

    def step(carry, now):
        params, state = carry
        updates, state = tx.update(now[0], state, params, unknown=1, **now[1])
        return (optax.apply_updates(params, updates), state), params

    return jax.lax.scan(step, (jnp.zeros(3), tx.init(jnp.zeros(3))), (GRADS, extra))[1]


@pytest.mark.parametrize(
    "name", slow_but_for(["kt", "ctw", "ctw-side", "forest", "ogd"], "ctw-side")
)
def test_the_parameters_follow_the_actions(name):
    learner = LEARNERS[name]
    side = side_for(learner, len(GRADS))
    assert_close(followed(learner, side=side), play(learner, GRADS, side=side).actions)


def test_a_given_context_is_told_the_next_state():
    learner, side = cj.kt(cj.given(3)), np.arange(31) % 3
    actions = followed(learner, side=side[:-1], next_side=side[1:])
    assert_close(actions, play(learner, GRADS, side=side[:-1]).actions)
