"""Adam's direction, with Nesterov's momentum, which is the base of `ctw_adam`.

It differs from `optax.scale_by_adam(nesterov=True)` only in what surrounds the arithmetic. The
moments are sharded like the parameters even when `init` is jitted, and it runs under JAX's strict
type promotion.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._numerics.sums import counted
from ctw_jax.optim.arguments import zeros_from

B1 = 0.78  # The inertia in `rates` adds a longer momentum to this short one.
B2 = 0.997
# A rare, large gradient shortens its own step by its share of the second moment, which biases the
# fit. So in a long run that moment remembers this share of the steps, up to a limit.
REMEMBERED, LONGEST_MEMORY = 1 / 8, 2000
EPS = 1e-12  # The gradients here are of about unit size, so this is relative to their scale.


def init(params: PyTree, mu_dtype: Any = None) -> optax.ScaleByAdamState:
    """Returns moments of zero."""
    count = jnp.zeros((), jnp.int32)
    return optax.ScaleByAdamState(count, zeros_from(params, mu_dtype), zeros_from(params))


def update(
    grads: PyTree, state: optax.ScaleByAdamState, params: PyTree = None
) -> tuple[PyTree, optax.ScaleByAdamState]:
    """Returns the direction, which points uphill, and the next moments."""
    new = moments(grads, state, B2)
    return direction(grads, new, B2), narrowed(new, state)


def narrowed(new: optax.ScaleByAdamState, old: optax.ScaleByAdamState) -> optax.ScaleByAdamState:
    """Returns the `new` moments with the first in the type in which it is stored."""
    return new._replace(mu=optax.tree.cast_like(new.mu, old.mu))


def moments(grads: PyTree, state: optax.ScaleByAdamState, b2: float) -> optax.ScaleByAdamState:
    """Returns the moments after a gradient."""
    memory = jnp.clip(REMEMBERED * state.count.astype(float), 1 / (1 - b2), LONGEST_MEMORY)

    def mean_square(mean: Array, g: Array) -> Array:
        uptake = (1 / memory).astype(g.dtype)
        return (1 - uptake) * mean + uptake * g * g

    mu = jax.tree.map(lambda mean, g: B1 * mean.astype(g.dtype) + (1 - B1) * g, state.mu, grads)
    nu = jax.tree.map(mean_square, state.nu, grads)
    return optax.ScaleByAdamState(counted(state.count, jnp.array(1)), mu, nu)


def direction(grads: PyTree, state: optax.ScaleByAdamState, b2: float) -> PyTree:
    """Returns the direction for a gradient that the moments have already seen."""
    dtypes = dict.fromkeys(g.dtype for g in jax.tree.leaves(grads))
    corrections = {dtype: _corrections(state.count.astype(dtype), b2) for dtype in dtypes}

    def one(g: Array, mean: Array, square: Array) -> Array:
        of_mean, of_grad, of_square = corrections[g.dtype]
        return (of_mean * mean + of_grad * g) / jnp.sqrt(of_square * square + EPS**2)

    return jax.tree.map(one, grads, state.mu, state.nu)


def _corrections(t: Array, b2: float) -> tuple[Array, Array, Array]:
    """The factors that undo the moments' bias toward their start at zero."""
    return B1 / (1 - B1 ** (t + 1)), (1 - B1) / (1 - B1**t), 1 / (1 - b2**t)
