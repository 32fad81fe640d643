"""The paper's per-state baselines: OGD, DFEG and AdaNormal (its appendix B)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax import _checks, _xla
from ctw_jax._pytree import Frozen
from ctw_jax._round import Cue, Outcome
from ctw_jax._tally import Tally
from ctw_jax.contexts import Context, as_context
from ctw_jax.learners.base import Learner, saturated_exp
from ctw_jax.learners.kt import Coins
from ctw_jax.learners.per_state import PerState
from ctw_jax.potential import norm


class OneState(Learner):
    """A baseline's recursion in one state. `PerState` sees to contexts and skipped rounds."""

    @property
    def takes_side(self) -> bool:
        return False

    def accepts(self, outcome: Outcome) -> Array:
        return jnp.array(True)

    def cast(self, like: Array) -> Any:
        """This learner with its constants in the type of `like`."""
        return self.replace(**{k: jnp.asarray(v, like.dtype) for k, v in vars(self).items()})


class Descent(Frozen):
    counts: Tally
    offsets: Tally


class OGD(OneState):
    learning_rate: Any
    max_grad_norm: Any

    @property
    def name(self) -> str:
        return "ogd"

    def start(self, dim: int, dtype: np.dtype) -> Descent:
        return Descent(Tally.zeros((), dtype), Tally.zeros((dim,), dtype))

    def offset(self, memory: Descent, cue: Cue) -> Array:
        return memory.offsets.value

    def learn(self, memory: Descent, outcome: Outcome) -> tuple[Descent, Array]:
        counts = memory.counts.add(1)
        step = self.cast(counts.value).learning_rate / jnp.sqrt(counts.value)
        offsets = memory.offsets.add(step * outcome.reward(self.max_grad_norm))
        return Descent(counts, offsets), outcome.exceeds(self.max_grad_norm)


class Exposure(Frozen):
    sums: Tally  # the listing's theta
    exposures: Tally  # the listing's H, less delta


class DFEG(OneState):
    lipschitz: Any
    delta: Any
    a: Any

    @property
    def name(self) -> str:
        return "dfeg"

    def start(self, dim: int, dtype: np.dtype) -> Exposure:
        return Exposure(Tally.zeros((dim,), dtype), Tally.zeros((), dtype))

    def offset(self, memory: Exposure, cue: Cue) -> Array:
        theta, constants = memory.sums.value, self.cast(cue.instance_norm)
        h = constants.delta + memory.exposures.value + self._exposure(cue)
        log_size = norm(theta) / (constants.a * jnp.sqrt(h)) - 1.5 * _xla.log(h)
        return _direction(theta) * saturated_exp(log_size)

    def learn(self, memory: Exposure, outcome: Outcome) -> tuple[Exposure, Array]:
        limit = self.cast(outcome.length).lipschitz * _instance_norm(outcome.cue)
        sums = memory.sums.add(outcome.reward(limit))
        exposures = memory.exposures.add(self._exposure(outcome.cue))
        return Exposure(sums, exposures), outcome.exceeds(limit)

    def _exposure(self, cue: Cue) -> Array:
        size = _instance_norm(cue)
        return self.cast(size).lipschitz ** 2 * jnp.maximum(size, size * size)


class AdaNormal(OneState):
    lipschitz: Any
    a: Any
    epsilon: Any

    @property
    def name(self) -> str:
        return "adanormal"

    def start(self, dim: int, dtype: np.dtype) -> Coins:
        return Coins.none(dim, dtype)

    def offset(self, memory: Coins, cue: Cue) -> Array:
        theta, t = memory.sums.value, memory.counts.value + 1
        c, x = self.cast(t), norm(theta)
        # exp((x + L)^2 / 2at) - exp((x - L)^2 / 2at), with the first term taken out as a factor.
        difference = -jnp.expm1(-2 * x * c.lipschitz / (c.a * t))
        log_scale = _xla.log(c.epsilon / (2 * c.lipschitz * _xla.log(t + 1) ** 2))
        log_size = (x + c.lipschitz) ** 2 / (2 * c.a * t) + log_scale
        return _direction(theta) * difference * saturated_exp(log_size)

    def learn(self, memory: Coins, outcome: Outcome) -> tuple[Coins, Array]:
        return memory.add(outcome.reward(self.lipschitz)), outcome.exceeds(self.lipschitz)


def ogd(
    learning_rate: ArrayLike, context: Context | None = None, *, max_grad_norm: ArrayLike = 1e6
) -> Learner:
    """Online gradient descent, with the step `learning_rate / sqrt(n)` at a state's n-th visit.

    >>> learner = ogd(0.5)
    >>> float(learner.predict(learner.update(learner.init(0.0), 2.0)))
    -1.0

    Args:
      learning_rate: the first step.
      context: as in `kt`.
      max_grad_norm: longer gradients are scaled back and counted. OGD needs no bound, so the
        default only keeps a wild gradient from overflowing; it may be `inf`.
    """
    limit = _checks.positive("max_grad_norm", max_grad_norm, infinite=True)
    rate = _checks.positive("learning_rate", learning_rate)
    return PerState(OGD(rate, limit), as_context(context))


def dfeg(
    context: Context | None = None,
    *,
    lipschitz: ArrayLike = 1.0,
    delta: ArrayLike = 1.0,
    a: ArrayLike = 1.0,
) -> Learner:
    """Dimension-free exponentiated gradient, for regression (Orabona, 2013).

    It needs the norm of each round's features before it acts. `run` takes that from data
    `(x, y)`; in a loop of your own, pass `instance_norm=` to `predict` and `update`.

    Args:
      context: as in `kt`.
      lipschitz: L, the loss's largest slope in the prediction. A gradient longer than L times the
        instance norm is scaled back and counted.
      delta: the start of H, the running sum of L^2 max(|x|, |x|^2).
      a: the exponent's scale. The guarantee needs 0.882 <= a <= 1.109.
    """
    return PerState(DFEG(*_positive(lipschitz=lipschitz, delta=delta, a=a)), as_context(context))


def adanormal(
    context: Context | None = None,
    *,
    lipschitz: ArrayLike = 1.0,
    a: ArrayLike = 1.0,
    epsilon: ArrayLike = 1.0,
) -> Learner:
    """AdaptiveNormal (McMahan and Orabona, 2014). Its t counts the state's visits, this one too.

    Args:
      context: as in `kt`.
      lipschitz: L. Longer gradients are scaled back and counted.
      a: the potential's width. The default is the published experiment's; the guarantee needs
        a >= 3 pi L^2 / 4.
      epsilon: the scale of the actions, which acts like an initial wealth.
    """
    constants = _positive(lipschitz=lipschitz, a=a, epsilon=epsilon)
    return PerState(AdaNormal(*constants), as_context(context))


def _positive(**constants: ArrayLike) -> list[Any]:
    return [_checks.positive(name, value) for name, value in constants.items()]


def _instance_norm(cue: Cue) -> Array:
    """Capped, so that one wild instance cannot overflow H. One that is NaN counts as the cap."""
    return jnp.where(cue.instance_norm < 1e6, cue.instance_norm, 1e6)


def _direction(vector: Array) -> Array:
    length = norm(vector)
    return vector / jnp.where(length > 0, length, 1)
