"""Reduces each parameter array to the few numbers from which `rate_free` learns.

Every result has one entry for each array, and holds for the whole array however it is sharded.
The work on one block is a jitted function, so that blocks of one shape are traced only once.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla import fusion
from ctw_jax.optim import devices
from ctw_jax.optim.arguments import widened
from ctw_jax.optim.rate_free import sign_tree
from ctw_jax.optim.rate_free.blocks import Block, Blocks
from ctw_jax.optim.rate_free.state import RateFreeState, Whereabouts

SAMPLE = 256  # The sign tree learns from this many coordinates of an array.
SMALLEST_GRADIENT = 1e-35  # A smaller gradient counts as none, as its inverse could overflow.
CHECKSUM_MODULUS = 1_048_573  # This prime is small enough for float32 to hold any remainder.


class Survey(NamedTuple):
    """What is measured of each array before a step. Gradients are in the loss's own units.

    Attributes:
      gradient: the mean magnitude of the gradient. It is 0 if the array has no gradient.
      payoff: the mean of -gradient * travel.
      whereabouts: the place of the weights.
      sampled_grads: the gradients of a sample of the coordinates, `[arrays, sample]`.
      sampled_histories: the sign histories of the same coordinates.
      coordinates: the number of weights.
      precision: the relative spacing of floats in the parameter's own type.
      working_precision: the same for the type in which its steps are computed.
      skipped: how many gradient values in the whole model were not finite.
    """

    gradient: Array
    payoff: Array
    whereabouts: Whereabouts
    sampled_grads: Array
    sampled_histories: Array
    coordinates: Array
    precision: Array
    working_precision: Array
    skipped: Array


def of_arrays(blocks: Blocks, params: PyTree, grads: PyTree, state: RateFreeState) -> Survey:
    """Measures the parameters and their gradients, which are in the type of the running mean."""
    dtype, means = state.table.dtype, jax.tree.leaves(state.mean)
    measure = functools.partial(_measure, width=min(SAMPLE, max(mean.size for mean in means)))
    joined = map(blocks.join, (params, grads, state.mean, state.history))
    *sums, checksums, skipped, sampled_grads, sampled_histories = zip(
        *map(measure, blocks.kinds, *joined), strict=True
    )
    gradient, payoff, square_travel, size = (_means(blocks, totals, state) for totals in sums)
    checksum = (blocks.collect(checksums) % np.uint32(CHECKSUM_MODULUS)).astype(dtype)
    usable = (gradient > SMALLEST_GRADIENT) & (gradient < jnp.inf)
    return Survey(
        gradient=jnp.where(usable, gradient, 0),
        payoff=finite(payoff),
        whereabouts=Whereabouts(devices.mean(checksum, state.count), size, jnp.sqrt(square_travel)),
        sampled_grads=finite(blocks.collect([sample.astype(dtype) for sample in sampled_grads])),
        sampled_histories=blocks.collect(sampled_histories),
        coordinates=jnp.asarray([devices.whole_size(x, state.count) for x in means], dtype),
        precision=jnp.asarray(
            [float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(params)], dtype
        ),
        working_precision=jnp.asarray([float(jnp.finfo(x.dtype).eps) for x in means], dtype),
        skipped=devices.total_count(skipped, state.count),
    )


def mean_products(blocks: Blocks, left: PyTree, right: PyTree, state: RateFreeState) -> Array:
    """Each array's mean of `left * right`."""
    return _means(
        blocks, list(map(_dot, blocks.kinds, blocks.join(left), blocks.join(right))), state
    )


def finite(values: Array) -> Array:
    """`values` with 0 in place of NaN and inf."""
    return jnp.where(jnp.isfinite(values), values, 0)


@functools.partial(jax.jit, static_argnames=("block", "width"))
def _measure(
    block: Block, param: Array, grad: Array, mean: Array, history: Array, width: int
) -> list[Array]:
    sums = block.totals(_terms, widened(param), grad, mean, history)
    return [*sums, block.sample(grad, width), block.sample(history, width)]


def _terms(here: Array, grad: Array, mean: Array, history: Array) -> list[Array]:
    # The step computes the travel and the finite gradient too. They are spelled differently here,
    # or XLA would store both as whole arrays in order to share them.
    back, usable = mean - here, jnp.abs(grad) < jnp.inf
    grad, skipped = jnp.where(usable, grad, 0), (~usable).astype(jnp.int32)
    # A coordinate whose gradient has long kept its sign is not overshooting. If it travels uphill,
    # something else is dragging it there, such as weight decay, and that is no fault of the rate.
    dragged = sign_tree.is_stubborn(history) & sign_tree.keeps_sign(history, grad)
    payoff = jnp.where(dragged, jnp.maximum(grad * back, 0), grad * back)
    return [jnp.abs(grad), payoff, back * back, jnp.abs(here), fusion.bits(here), skipped]


@functools.partial(jax.jit, static_argnames="block")
def _dot(block: Block, left: Array, right: Array) -> Array:
    return block.totals(lambda a, b: [a * b], left, right)[0]


def _means(blocks: Blocks, totals: Sequence[Array], state: RateFreeState) -> Array:
    dtype = state.table.dtype
    sizes = np.array([max(mean.size, 1) for mean in jax.tree.leaves(state.mean)], dtype)
    return devices.mean(blocks.collect([x.astype(dtype) for x in totals]) / sizes, state.count)
