import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj
from ctw_jax._numerics.pytrees import traceable

from helpers import slow_but_for


def train(tx, loss, params, steps, scales=None, **extra):
    """The last parameters and state, and the parameters after every step.

    Cases of one shape share a program, if they have the same `tx` and a loss from `distance_to`.
    """
    return _train(tx, traceable(loss), params, steps, scales, extra)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _train(tx, loss, params, steps, scales, extra):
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
    return jax.tree_util.Partial(_distance, target)


def _distance(target, params):
    pairs = zip(jax.tree.leaves(params), jax.tree.leaves(target), strict=True)
    return sum(((p - t) * (p - t).conj()).real.sum().astype("float32") for p, t in pairs)


OPTIMIZERS = {"ctw_adam": cj.ctw_adam, "ctw_soap": cj.ctw_soap, "optimizer": cj.optimizer}
# One instance of each, so that tests which use the same one share its compilations.
DEFAULTS = {name: make() for name, make in OPTIMIZERS.items()}
every = pytest.mark.parametrize("name", OPTIMIZERS)
one_and_slowly_all = pytest.mark.parametrize("name", slow_but_for(OPTIMIZERS, "ctw_adam"))
# A vector gets Adam's direction from `ctw_soap` too, so tests on vectors alone leave it out.
both = pytest.mark.parametrize("name", ["ctw_adam", "optimizer"])

ROWS = np.random.default_rng(0).normal(size=(512, 20)).astype("float32")
WEIGHTS = np.random.default_rng(1).normal(size=20).astype("float32")
NOISE = np.random.default_rng(2).normal(size=512).astype("float32")
COVARIANCE = ROWS.T.astype(float) @ ROWS / len(ROWS)


def regress(tx, steps, start=0.0, optimum=WEIGHTS, scale=1.0, noise=0.1, **options):
    """Least squares on 20 features. It returns the weights after every step, and the last state.

    All but `tx` and `steps` is traced, so that many cases share one compilation. `optimum`, the
    `scale` of the gradient, and the options may change from step to step along a first axis.
    The options are `batch`, the share of the rows that a step sees; `lowest` and `highest`, to
    which the weights are clipped after a step; and `first_seen`, the weights that `init` is given.
    """
    options = {"batch": 1.0, "lowest": -np.inf, "highest": np.inf, "first_seen": start} | options

    def full(value, *shape):
        return np.broadcast_to(np.asarray(value, "float32"), shape)

    vectors = [full(x, steps, 20) for x in (optimum, options["lowest"], options["highest"])]
    numbers = [full(x, steps) for x in (scale, noise, options["batch"])]
    starts = full(start, 20), full(options["first_seen"], 20)
    path, state = _regress(tx, *starts, vectors, numbers, _draws(steps))
    return np.asarray(path), state


@functools.lru_cache(maxsize=1)
def _draws(steps):
    """A step sees the rows whose draws are below its `batch`."""
    return jax.random.uniform(jax.random.key(0), (steps, len(ROWS)))


@functools.partial(jax.jit, static_argnums=0)
def _regress(tx, start, first_seen, vectors, numbers, draws):
    def step(carry, now):
        (w, state), ((optimum, lowest, highest), (scale, noise, batch), draws) = carry, now
        errors = (draws < batch) * (ROWS @ (w - optimum) - noise * NOISE)
        updates, state = tx.update(scale * (errors @ ROWS) / (256 * batch), state, w)
        w = jnp.clip(w + updates, lowest, highest)
        return (w, state), w

    (_, state), path = jax.lax.scan(step, (start, tx.init(first_seen)), (vectors, numbers, draws))
    return path, state


def excess(path, optimum=WEIGHTS, noise=0.1):
    """The loss of `regress` above its least, in units of the noise's variance."""
    best = optimum + noise * np.linalg.lstsq(ROWS, NOISE)[0]
    misses = np.asarray(path - best, float)
    return np.sum(misses @ COVARIANCE * misses, axis=-1) / noise**2


def limit(what):
    """Marks a test that fails for a known limit. It must fail in an assertion, and not crash."""
    reason = f"docs/optimizer.md lists this limit: {what}"
    return pytest.mark.xfail(reason=reason, raises=AssertionError)


def between(steps, first, last, inside, outside):
    """`inside` from step `first` up to step `last`, and `outside` at all other steps."""
    during = (first <= np.arange(steps)) & (np.arange(steps) < last)
    return np.where(during.reshape(-1, *[1] * np.ndim(inside + outside)), inside, outside)
