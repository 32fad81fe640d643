"""Derivatives of long elementwise formulas that are cheap to take through a loop."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Marks a function of floats whose every output depends only on the inputs in its place.

    Its values and derivatives stay the same. But `grad` through a scan then keeps one partial
    derivative for each argument, and not every intermediate value of every round.
    """
    marked = jax.custom_jvp(function)

    @jax.jit
    def value_and_partials(*args: Array) -> tuple[Array, Sequence[Array]]:
        value, pull_back = jax.vjp(function, *jnp.broadcast_arrays(*args))
        return value, pull_back(jnp.ones_like(value))

    @marked.defjvp
    def _(args: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value, partials = value_and_partials(*args)
        return value, functools.reduce(jnp.add, map(jnp.multiply, partials, tangents))

    return marked
