"""Intervals at every horizon, from two runs of `intervals` for each level.

The near one learns from the errors one step ahead. The far one learns from errors at longer
horizons, each divided by the size that was expected of it, and so learns by what factor to multiply
that size. Until either has seen enough errors, a guess at that factor makes up the rest.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax import conformal
from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax._xla.logarithm import log
from ctw_jax.forecast.model.running import TINY

_DEEPEST = 3  # A deeper tree of hits and misses gains nothing.
_PRIORS = 150.0, 30.0  # The guess counts for as much as this many near errors, or far ones.
_LEAST_EVIDENCE = 2.0  # The guess is widened as if it rested on at least this many errors.


class Bands(Frozen):
    """The near state and then the far state of each level, along one leading axis.

    Attributes:
      states: those states.
      depth: the depth of their trees.
      tail: 0 if both ends of an interval count. With 1 or -1, only misses above or below do.
    """

    states: conformal.IntervalState
    depth: int = static()
    tail: int = static()

    @classmethod
    def start(cls, levels: tuple[float, ...], depth: int, tail: int) -> "Bands":
        """Returns the state before the first row. The `levels` rise."""
        depth = min(depth, _DEEPEST)
        first = functools.partial(conformal.start, depth=depth, dtype=np.dtype(float))
        return cls(jax.vmap(first)(jnp.array(2 * levels)), depth, tail)

    def learned(self) -> Array:
        """Returns the radius that each of the states has learned."""
        return jax.vmap(functools.partial(conformal.radius_of, depth=self.depth))(self.states)

    def radii(
        self, learned: Array, size: Array, evidence: Array, near: Array, nearest: Array
    ) -> Array:
        """Returns the radius at each level.

        Args:
          learned: what `learned` returns.
          size: the expected error at this row's horizon.
          evidence: the number of independent errors on which that rests.
          near: whether the row is one step ahead.
          nearest: the expected error one step ahead.
        """
        seen = self.states.seen.astype(float)
        prior = np.repeat(_PRIORS, len(seen) // 2)
        guesses = conformal.guessed_factor(self.states.level, evidence + _LEAST_EVIDENCE)
        share = seen / (seen + prior)
        guesses *= jnp.repeat(jnp.stack([nearest, jnp.ones(())]), len(seen) // 2)
        # The radius is learned on a log scale, so the two are blended on that scale too.
        logs = share * log(learned + TINY) + (1 - share) * log(guesses + TINY)
        own, factors = jnp.split(jnp.exp(logs), 2)
        radii = jnp.where(near, own, factors * size)
        if not self.tail:
            radii = jnp.maximum(radii, own)  # Looking further ahead never narrows an interval.
        lower_levels = np.tri(len(radii), dtype=bool)  # Nor does a higher level.
        return jnp.where(lower_levels, radii[None], 0).max(axis=1)

    def learn(self, learned: Array, near_error: Array, far_error: Array) -> "Bands":
        """Returns the next state. An error that is NaN teaches nothing."""
        errors = jnp.repeat(jnp.stack([near_error, far_error]), len(learned) // 2)
        observe = functools.partial(conformal.observe, depth=self.depth, tail=self.tail)
        return self.replace(states=jax.vmap(observe)(self.states, errors, learned))
