import jax
import optax


def train(tx, loss, params, steps, scales=None, **extra):
    """The last parameters and state, and the parameters after every step."""

    def step(carry, scale):
        params, state = carry
        grads = jax.tree.map(lambda g: g.conj(), jax.grad(loss)(params))
        if scale is not None:
            grads = jax.tree.map(lambda g: g * scale, grads)
        updates, state = tx.update(grads, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (params, state), path = jax.lax.scan(step, (params, tx.init(params)), scales, length=steps)
    return params, state, path


def distance_to(target):
    def loss(params):
        pairs = zip(jax.tree.leaves(params), jax.tree.leaves(target), strict=True)
        return sum(((p - t) * (p - t).conj()).real.sum().astype("float32") for p, t in pairs)

    return loss
