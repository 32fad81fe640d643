"""Reduces each parameter array to the few numbers from which `rate_free` learns.

Every result has one entry for each array, and holds for the whole array however it is sharded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio, root, working_dtype
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla import fusion, stacks
from ctw_jax.optim import devices
from ctw_jax.optim.arguments import finite, widened
from ctw_jax.optim.rate_free import adam, sign_tree
from ctw_jax.optim.rate_free.state import RateFreeState

SAMPLE = 256  # What needs no exact sum is learned from this many coordinates of an array.
COARSE_BITS, COARSE_SHARE = 5, 0.3  # In bfloat16, an eighth of all values fit in so few bits.
SMALLEST_GRADIENT = 1e-35  # A smaller gradient counts as none, as its inverse could overflow.


class Measurements(NamedTuple):
    """What is measured of each array before a step. Gradients are in the loss's own units.

    Attributes:
      gradient: the mean magnitude of the gradient. It is 0 if the array has no gradient.
      side: the sign of the gradient along a fixed direction.
      is_coarse: whether many of its values have only a few digits, as rounding errors do.
      payoff: the mean of -gradient * displacement.
      displacement: the root mean square of the weights' distance from their running mean.
      size: the mean magnitude of the weights.
      checksum: the mean of the weights' lowest bits, which tells whether they have stood still.
      coins: what the sign tree learns from.
      coordinates: the number of weights.
      precision: the relative spacing of floats in the parameter's own type.
      working_precision: the same for the type in which its steps are computed.
      skipped: how many gradient values in the whole model were not finite.
    """

    gradient: Array
    side: Array
    is_coarse: Array
    payoff: Array
    displacement: Array
    size: Array
    checksum: Array
    coins: sign_tree.Coins
    coordinates: Array
    precision: Array
    working_precision: Array
    skipped: Array


def of_arrays(params: PyTree, grads: PyTree, state: RateFreeState) -> Measurements:
    """Measures the parameters and their gradients, which are in the type of the running mean."""
    dtype, means = working_dtype(state.mean), jax.tree.leaves(state.mean)
    sums, *samples = stacks.measure(_measure, params, grads, state.mean, state.history)
    coordinates = jnp.asarray([devices.whole_size(x, state.count) for x in means], dtype)
    totals = devices.mean(list(sums.T), state.count)
    gradient, payoff, square, size, checksum, bad = totals
    probe = np.cos(np.arange(SAMPLE)).astype(dtype)
    usable = (gradient > SMALLEST_GRADIENT) & (gradient < jnp.inf)

    def spacings(tree: PyTree) -> Array:
        return jnp.asarray([float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(tree)], dtype)

    return Measurements(
        gradient=jnp.where(usable, gradient, 0),
        side=jnp.sign(finite(devices.mean(jnp.sum(samples[1] * probe[None], -1), state.count))),
        is_coarse=devices.mean(_coarse_share(samples[1]), state.count) > COARSE_SHARE,
        payoff=finite(payoff),
        displacement=root(square),
        size=size,
        checksum=checksum,
        coins=jax.tree.map(finite, devices.mean(sign_tree.collect(*samples), state.count)),
        coordinates=coordinates,
        precision=spacings(params),
        working_precision=spacings(means),
        skipped=jnp.minimum(jnp.round(bad * coordinates).sum(), 2**30),
    )


def of_direction(direction: PyTree, state: RateFreeState) -> Array:
    """Each array's mean square of the `direction`, from a sample."""
    return devices.mean(stacks.measure(_mean_square, direction), state.count)


def of_adams_direction(
    grads: PyTree, moments: optax.ScaleByAdamState, state: RateFreeState
) -> Array:
    """The same, from a sample of the moments, so that no whole direction need be kept for it."""
    samples = stacks.measure(_samples, grads, moments.mu, moments.nu)
    grad, mu, nu = (own.astype(working_dtype(grads)) for own in samples)
    direction = adam.direction(grad, moments._replace(mu=mu, nu=nu), adam.B2)
    counts = [_sample_size(leaf) for leaf in jax.tree.leaves(grads)]
    return devices.mean(jnp.sum(direction**2, -1) / np.array(counts, grad.dtype), state.count)


def along(grads: PyTree, direction: PyTree, state: RateFreeState) -> Array:
    """Each array's mean of `grads * direction`."""
    return devices.mean(stacks.measure(_mean_product, grads, direction), state.count)


def _measure(param: Array, grad: Array, mean: Array, history: Array) -> list[Array]:
    sums = jnp.stack(fusion.totals(_terms, widened(param), grad, mean, history))
    histories, grads = devices.sample(history, SAMPLE), devices.sample(grad, SAMPLE)
    return [sums / max(grad.size, 1), histories, finite(grads)]


def _terms(here: Array, grad: Array, mean: Array, history: Array) -> list[Array]:
    # The step computes the displacement and the finite gradient too. They are spelled differently
    # here, or XLA would store both as whole arrays in order to share them.
    here = jnp.where(jnp.abs(here) < jnp.inf, here, 0)
    back, usable = mean - here, jnp.abs(grad) < jnp.inf
    grad, checksum = jnp.where(usable, grad, 0), fusion.bits(here) & np.uint32(0xFFFFF)
    # A coordinate whose gradient has long kept its sign is not overshooting. If it moves uphill,
    # something else is dragging it there, such as weight decay, and that is no fault of the rate.
    dragged = sign_tree.is_steady(history) & sign_tree.keeps_sign(history, grad)
    payoff = jnp.where(dragged, jnp.maximum(grad * back, 0), grad * back)
    terms = [jnp.abs(grad), payoff, back * back, jnp.abs(here), checksum, ~usable]
    return [term.astype(grad.dtype) for term in terms]


def _coarse_share(samples: Array) -> Array:
    """The share of each row's values, zeros aside, that fit in `COARSE_BITS` significant bits."""
    rounded = lax.reduce_precision(samples, jnp.finfo(samples.dtype).nexp, COARSE_BITS - 1)
    present = (samples != 0).astype(samples.dtype)
    return ratio(jnp.sum(present, -1, where=rounded == samples), present.sum(-1))


def _samples(*arrays: Array) -> list[Array]:
    return [devices.sample(array, SAMPLE) for array in arrays]


def _sample_size(array: Array) -> int:
    """How many values of a sample are the array's own, and at least 1 so that it can divide."""
    return min(max(array.size, 1), SAMPLE)


def _mean_square(direction: Array) -> Array:
    return jnp.sum(devices.sample(direction, SAMPLE) ** 2) / _sample_size(direction)


def _mean_product(left: Array, right: Array) -> Array:
    return jnp.sum(left * right) / max(left.size, 1)
