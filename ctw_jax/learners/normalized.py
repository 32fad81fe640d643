"""A wrapper that makes a learner indifferent to the scale of each coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.printing import call
from ctw_jax.contexts.feedback import Feedback, SideInfo
from ctw_jax.learners.adaptive import AdaptiveScale
from ctw_jax.learners.base import Learner, as_learner
from ctw_jax.learners.scale import FixedScale, LearnedScale, ScaleEstimate
from ctw_jax.learners.state import WrappedMemory
from ctw_jax.learners.units import OUTLIER, Units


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

    @property
    def inner(self) -> Learner:
        """`base`, with the limit 1 for each bettor that has none, as it gets no longer gradient."""

        def is_default(node: Any) -> bool:
            return isinstance(node, AdaptiveScale)

        def limited(node: Any) -> Any:
            return FixedScale(1.0) if is_default(node) else node

        return jax.tree.map(limited, self.base, is_leaf=is_default)

    def start(self, dim: int, dtype: np.dtype) -> NormalizedMemory:
        units, gauge = Units.unknown((dim,), dtype), LearnedScale().start(dim, dtype)
        return NormalizedMemory(self.inner.start(dim, dtype), units, gauge)

    def accepts(self, feedback: Feedback) -> Array:
        return self.base.accepts(feedback)

    def offset(self, memory: NormalizedMemory, cue: SideInfo) -> Array:
        return memory.outward(self.inner.offset(memory.inner, _unit_instance(cue)))

    def drift(self, memory: NormalizedMemory, cue: SideInfo) -> Array | None:
        inner = self.inner.drift(memory.inner, _unit_instance(cue))
        return None if inner is None else memory.outward(inner)

    def learn(self, memory: NormalizedMemory, feedback: Feedback) -> tuple[NormalizedMemory, Array]:
        sizes = jnp.where(feedback.usable, jnp.abs(feedback.flat_grad), 0)
        units = memory.units.add(sizes, OUTLIER)
        feedback = feedback.replace(cue=_unit_instance(feedback.cue))
        in_units = feedback.with_vector(units.divide(feedback.flat_grad))
        gauge, coin, clipped = LearnedScale().coin(memory.gauge, in_units)
        inner, _ = self.inner.learn_or_skip(memory.inner, feedback.with_vector(-coin))
        return NormalizedMemory(inner, units, gauge), clipped


def normalized(learner: Learner) -> Learner:
    """Makes `learner` indifferent to the scale of each coordinate.

    Coin bettors learn units by themselves once their gradients leave the unit ball. This is for
    other learners, and for gradients that stay far inside it.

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

    Args:
      learner: any learner.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.
    """
    return Normalized(as_learner("learner", learner))


def _unit_instance(cue: SideInfo) -> SideInfo:
    """The norm of the raw features says nothing of the scaled gradient, whose norm is at most 1."""
    return cue.replace(instance_norm=jnp.ones_like(cue.instance_norm))
