"""The model whose training states are in `fixtures/`. It has stacked layers and a wide side.

`trained-v2.ckpt` and `orbax-trained-v2.zip` hold the weights and the state of `ctw_adam` and of
`ctw_soap` after the first `TRAINED` batches. Never rewrite a fixture.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

TRAINED = 600
_rng = np.random.default_rng(30)
START = {
    "layers": {"kernel": _rng.normal(size=(3, 8, 8)) / 4, "bias": np.zeros((3, 8))},
    "wide": _rng.normal(size=(8, 520)) / 3,
    "narrow": _rng.normal(size=(8, 4)) / 3,
    "head": _rng.normal(size=520) / 30,
}
START = jax.tree.map(np.float32, START)
BATCHES = np.float32(_rng.normal(size=(TRAINED + 200, 32, 8)))
UNSEEN = np.float32(_rng.normal(size=(256, 8)))


def loss(params, rows):
    x = rows
    for kernel, bias in zip(params["layers"]["kernel"], params["layers"]["bias"], strict=True):
        x = x + jnp.tanh(x @ kernel + bias)
    answer = jnp.tanh(x @ params["wide"]) @ params["head"] + jnp.tanh(x @ params["narrow"]).sum(1)
    return jnp.mean((answer - jnp.sin(2 * rows[:, 0]) - rows[:, 1] * rows[:, 2]) ** 2)


@functools.partial(jax.jit, static_argnums=0)
def go_on(tx, params, state, batches):
    """The next weights and state, and the loss on unseen rows after each batch."""

    def step(carry, rows):
        params, state = carry
        updates, state = tx.update(jax.grad(loss)(params, rows), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), loss(params, UNSEEN)

    return jax.lax.scan(step, (params, state), batches)
