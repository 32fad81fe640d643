"""The baselines of the paper, from its appendix B: OGD, DFEG and AdaptiveNormal.

docs/algorithms.md has their formulas. Each keeps separate statistics in every state of a context.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import norm
from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax._support import checks
from ctw_jax._xla.logarithm import log
from ctw_jax.contexts.base import Context, as_context
from ctw_jax.contexts.feedback import Feedback, SideInfo
from ctw_jax.learners.base import Learner, saturated_exp
from ctw_jax.learners.kt import Coins
from ctw_jax.learners.per_state import PerState

_LARGEST_INSTANCE = 1e6  # An instance's norm is capped here, so that one cannot overflow DFEG's H.


class OneState(Learner):
    """A baseline in a single state. `Baseline` runs a copy of it in every state of a context."""

    def cast(self, like: Array) -> Any:
        """Returns this learner with its constants in the type of `like`."""
        return self.replace(**{k: jnp.asarray(v, like.dtype) for k, v in vars(self).items()})


class Baseline(PerState):
    """What `ogd`, `dfeg` and `adanormal` return."""

    def __repr__(self) -> str:
        function: Any = {"ogd": ogd, "dfeg": dfeg, "adanormal": adanormal}[self.base.name]
        defaults = function.__kwdefaults__
        required = [value for name, value in vars(self.base).items() if name not in defaults]
        keywords = {name: (getattr(self.base, name), value) for name, value in defaults.items()}
        return call(self.base.name, *required, self.context.as_argument(), **keywords)


class OGDMemory(Frozen):
    """The number of rounds in a state, and the sum of the steps that were taken in them."""

    counts: CompensatedSum
    offsets: CompensatedSum


class OGD(OneState):
    """Online gradient descent, whose steps shrink as the square root of the number of rounds."""

    learning_rate: Any
    max_grad_norm: Any

    @property
    def name(self) -> str:
        return "ogd"

    def start(self, dim: int, dtype: np.dtype) -> OGDMemory:
        return OGDMemory(CompensatedSum.zeros((), dtype), CompensatedSum.zeros((dim,), dtype))

    def offset(self, memory: OGDMemory, cue: SideInfo) -> Array:
        return memory.offsets.value

    def learn(self, memory: OGDMemory, feedback: Feedback) -> tuple[OGDMemory, Array]:
        counts = memory.counts.add(1)
        step = self.cast(counts.value).learning_rate / jnp.sqrt(counts.value)
        offsets = memory.offsets.add(step * feedback.reward(self.max_grad_norm))
        return OGDMemory(counts, offsets), feedback.exceeds(self.max_grad_norm)


class DFEGMemory(Frozen):
    """What DFEG remembers of a state.

    Attributes:
      sums: the sum of the negative gradients, which the paper calls theta.
      exposures: the sum of L^2 max(|x|, |x|^2) over the instances x. This plus delta is H.
    """

    sums: CompensatedSum
    exposures: CompensatedSum


class DFEG(OneState):
    """Moves along theta by exp(|theta| / (a sqrt(H))) / H^(3/2)."""

    lipschitz: Any
    delta: Any
    a: Any

    @property
    def name(self) -> str:
        return "dfeg"

    def start(self, dim: int, dtype: np.dtype) -> DFEGMemory:
        return DFEGMemory(CompensatedSum.zeros((dim,), dtype), CompensatedSum.zeros((), dtype))

    def offset(self, memory: DFEGMemory, cue: SideInfo) -> Array:
        theta, constants = memory.sums.value, self.cast(cue.instance_norm)
        h = constants.delta + memory.exposures.value + self._exposure(cue)
        log_size = norm(theta) / (constants.a * jnp.sqrt(h)) - 1.5 * log(h)
        return _direction(theta) * saturated_exp(log_size)

    def learn(self, memory: DFEGMemory, feedback: Feedback) -> tuple[DFEGMemory, Array]:
        limit = self.cast(feedback.length).lipschitz * _instance_norm(feedback.cue)
        sums = memory.sums.add(feedback.reward(limit))
        exposures = memory.exposures.add(self._exposure(feedback.cue))
        return DFEGMemory(sums, exposures), feedback.exceeds(limit)

    def _exposure(self, cue: SideInfo) -> Array:
        size = _instance_norm(cue)
        return self.cast(size).lipschitz ** 2 * jnp.maximum(size, size * size)


class AdaNormal(OneState):
    """Moves along the sum of the negative gradients by the slope of a Gaussian potential."""

    lipschitz: Any
    a: Any
    epsilon: Any

    @property
    def name(self) -> str:
        return "adanormal"

    def start(self, dim: int, dtype: np.dtype) -> Coins:
        return Coins.none(dim, dtype)

    def offset(self, memory: Coins, cue: SideInfo) -> Array:
        theta, t = memory.sums.value, memory.counts.value + 1
        c, x = self.cast(t), norm(theta)
        # In exp((x + L)^2 / 2at) - exp((x - L)^2 / 2at), the first term is taken out as a factor.
        difference = -jnp.expm1(-2 * x * c.lipschitz / (c.a * t))
        log_scale = log(c.epsilon / (2 * c.lipschitz * log(t + 1) ** 2))
        log_size = (x + c.lipschitz) ** 2 / (2 * c.a * t) + log_scale
        return _direction(theta) * difference * saturated_exp(log_size)

    def learn(self, memory: Coins, feedback: Feedback) -> tuple[Coins, Array]:
        return memory.add(feedback.reward(self.lipschitz)), feedback.exceeds(self.lipschitz)


def ogd(
    learning_rate: ArrayLike, context: Context | None = None, *, max_grad_norm: ArrayLike = 1e6
) -> Learner:
    """Makes online gradient descent, which steps by `learning_rate / sqrt(n)` on the n-th visit.

    >>> learner = ogd(0.5)
    >>> float(learner.predict(learner.update(learner.init(0.0), 2.0)))
    -1.0

    Args:
      learning_rate: the first step.
      context: a context from `markov`, `suffix_tree` or `given`. Each state then learns by itself.
        By default there is one state.
      max_grad_norm: longer gradients are scaled back and counted. OGD needs no bound, so the
        default only keeps a huge gradient from overflowing; it may be `inf`.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.
    """
    limit = checks.positive("max_grad_norm", max_grad_norm, infinite=True)
    rate = checks.positive("learning_rate", learning_rate)
    return Baseline(OGD(rate, limit), as_context(context))


def dfeg(
    context: Context | None = None,
    *,
    lipschitz: ArrayLike = 1.0,
    delta: ArrayLike = 1.0,
    a: ArrayLike = 1.0,
) -> Learner:
    """Makes dimension-free exponentiated gradient (Orabona, 2013), a learner for regression.

    It needs the norm of each round's features before it acts. `run` takes that from data `(x, y)`;
    in a loop of your own, pass `instance_norm=` to `predict` and `update`.

    Args:
      context: a context from `markov`, `suffix_tree` or `given`. Each state then learns by itself.
        By default there is one state.
      lipschitz: L, the loss's largest slope in the prediction. A gradient longer than L times the
        instance norm is scaled back and counted.
      delta: the start of H, the running sum of `L^2 max(|x|, |x|^2)`.
      a: the exponent's scale. The guarantee needs 0.882 <= a <= 1.109.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.
    """
    return Baseline(DFEG(*_positive(lipschitz=lipschitz, delta=delta, a=a)), as_context(context))


def adanormal(
    context: Context | None = None,
    *,
    lipschitz: ArrayLike = 1.0,
    a: ArrayLike = 1.0,
    epsilon: ArrayLike = 1.0,
) -> Learner:
    """Makes AdaptiveNormal (McMahan and Orabona, 2014).

    Its t counts the visits to the present state, this one included.

    Args:
      context: a context from `markov`, `suffix_tree` or `given`. Each state then learns by itself.
        By default there is one state.
      lipschitz: L. Longer gradients are scaled back and counted.
      a: the potential's width. The default is the published experiment's; the guarantee needs
        a >= 3 pi L^2 / 4.
      epsilon: the scale of the actions, which acts like an initial wealth.

    Returns:
      A `Learner`, to give to `run` or to call with `init`, `predict` and `update`.
    """
    constants = _positive(lipschitz=lipschitz, a=a, epsilon=epsilon)
    return Baseline(AdaNormal(*constants), as_context(context))


def _positive(**constants: ArrayLike) -> list[Any]:
    return [checks.positive(name, value) for name, value in constants.items()]


def _instance_norm(cue: SideInfo) -> Array:
    """Returns the instance's norm, capped. A norm that is NaN counts as the cap."""
    return jnp.where(cue.instance_norm < _LARGEST_INSTANCE, cue.instance_norm, _LARGEST_INSTANCE)


def _direction(vector: Array) -> Array:
    length = norm(vector)
    return vector / jnp.where(length > 0, length, 1)
