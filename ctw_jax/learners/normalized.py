"""A wrapper that makes a learner indifferent to the scale of each coordinate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax._numerics.sums import counted
from ctw_jax.contexts.feedback import Feedback, SideInfo
from ctw_jax.learners.base import Learner, as_learner
from ctw_jax.learners.scale import LearnedScale, ScaleEstimate
from ctw_jax.learners.state import WrappedMemory

_FIRST = 3  # A coordinate's unit starts as the median of this many gradients, so none can spoil it.
_OUTLIER = 10  # In the mean that follows, a gradient counts as at most this many units.
_LARGEST = 1e18  # Values that are divided by a unit stop here, so that their squares are finite.


class Units(Frozen):
    """The typical size of each coordinate's gradients. Those that are zero do not count.

    Attributes:
      seen: how many gradients each coordinate has had.
      size: their mean size. Until there is a median, it is the largest.
      least: the smallest size, which is needed only for the median.
    """

    seen: Array
    size: Array
    least: Array

    def add(self, sizes: Array) -> "Units":
        """Returns the units after a gradient whose coordinates have these `sizes`."""
        seen = counted(self.seen, sizes > 0)
        change = jnp.minimum(sizes, _OUTLIER * self.size) - self.size
        size = self.size + change / jnp.maximum(seen, 1).astype(sizes.dtype)
        size = jnp.where(seen == _FIRST, jnp.clip(sizes, self.least, self.size), size)
        size = jnp.where(seen < _FIRST, jnp.maximum(self.size, sizes), size)
        least = jnp.where(seen == 1, sizes, jnp.minimum(self.least, sizes))
        return select(sizes > 0, Units(seen, size, least), self)

    def divide(self, values: Any) -> Array:
        """Returns `values` `[..., dim]` in these units, and 0 where there is no unit yet."""
        known = self.seen >= _FIRST
        ratios = values / jnp.where(known, self.size, 1)
        return jnp.where(known, jnp.clip(ratios, -_LARGEST, _LARGEST), 0)


class NormalizedMemory(WrappedMemory):
    """The inner learner's memory, the `units`, and the `gauge` of the gradients' norm in those."""

    units: Units
    gauge: ScaleEstimate

    def outward(self, offsets: Any) -> Array:
        return self.units.divide(offsets)


class Normalized(Learner):
    """Divides each coordinate of the gradient, and of the `base` learner's move, by its unit.

    A feature that is k times larger has a k times larger unit. So `base` sees the same coins, and
    the feature gets a k times smaller weight.
    """

    base: Learner

    skips_rounds_itself = True

    def __repr__(self) -> str:
        return call("normalized", self.base)

    @property
    def name(self) -> str:
        return f"normalized({self.base.name})"

    @property
    def takes_side(self) -> bool:
        return self.base.takes_side

    def start(self, dim: int, dtype: np.dtype) -> NormalizedMemory:
        units = Units(jnp.zeros(dim, jnp.int32), jnp.zeros(dim, dtype), jnp.zeros(dim, dtype))
        return NormalizedMemory(self.base.start(dim, dtype), units, LearnedScale().start(dtype))

    def accepts(self, feedback: Feedback) -> Array:
        return self.base.accepts(feedback)

    def offset(self, memory: NormalizedMemory, cue: SideInfo) -> Array:
        return memory.outward(self.base.offset(memory.inner, _unit_instance(cue)))

    def learn(self, memory: NormalizedMemory, feedback: Feedback) -> tuple[NormalizedMemory, Array]:
        units = memory.units.add(jnp.where(feedback.usable, jnp.abs(feedback.flat_grad), 0))
        in_units = _with_vector(feedback, units.divide(feedback.flat_grad))
        gauge, coin, clipped = LearnedScale().coin(memory.gauge, in_units)
        inner, _ = self.base.learn_or_skip(memory.inner, _with_vector(feedback, -coin))
        return NormalizedMemory(inner, units, gauge), clipped


def normalized(learner: Learner) -> Learner:
    """Makes `learner` indifferent to the scale of each coordinate, as raw features need.

    Each coordinate is measured in units of its own typical gradient, and the whole is then scaled
    as by `max_grad_norm="auto"`. So leave the learner's `max_grad_norm` at its default. A
    coordinate stays at its start until it has had three gradients that are not zero. Quantizers
    still see the gradient as it was given. The learner's wealth is in the units of the loss, so
    lower its `init_wealth` if the loss is far below 1. The regret bounds do not carry over.

    >>> from ctw_jax import kt, losses, run
    >>> x = np.random.default_rng(0).normal(size=(2000, 2)) * [1e-3, 1e4]
    >>> result = run(normalized(kt()), losses.absolute, np.zeros(2), (x, x @ [1e3, 1e-4]))
    >>> bool(result.losses[-100:].mean() < 0.1)
    True
    """
    return Normalized(as_learner("learner", learner))


def _with_vector(feedback: Feedback, vector: Array) -> Feedback:
    """The feedback with `vector` as the gradient to learn from. Quantizers still read `grad`."""
    scaled = Feedback.of(vector, _unit_instance(feedback.cue), vector.dtype)
    return scaled.replace(grad=feedback.grad, usable=feedback.usable)


def _unit_instance(cue: SideInfo) -> SideInfo:
    """The norm of the raw features says nothing of the scaled gradient, whose norm is at most 1."""
    return cue.replace(instance_norm=jnp.ones_like(cue.instance_norm))
