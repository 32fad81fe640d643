"""The default scale of a coin bettor: the paper's in the unit ball, and learned outside it.

    coin = -gradient / (units * scale)
    move = wealth * leverage * bet / units

While every gradient lies in the unit ball, the units, the scale and the leverage are exactly 1.
Each gradient outside it takes them some way toward their learned values. The first gradient of all
takes them the whole way, and a lone one in a long run changes next to nothing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import LARGEST_POWER, ratio, saturated
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._numerics.sums import counted
from ctw_jax._xla.branches import cond
from ctw_jax._xla.logarithm import log
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.learners.scale import LearnedScale, ScaleEstimate, scaled_coin
from ctw_jax.learners.units import OUTLIER, Units

# An outlier raises the scale by this factor. With less, it never catches up with a rare class.
_NORM = LearnedScale(rise=4)
_SHORTEST = 1 / 3  # In the units, a gradient as a whole counts as at least this share of the usual.


class AdaptiveEstimate(Frozen):
    """What an `AdaptiveScale` remembers. Until a gradient leaves the ball, it only counts them.

    Attributes:
      paper_share: how far the paper's constants still hold, from 1 down to 0.
      rounds: how many gradients there have been.
      units: the typical size of each coordinate of the gradient.
      norm: the estimate of the gradient's norm in those units.
      inverse_units: one over the units in use, which lie between 1 and the learned ones.
      coin_size: the mean norm of the coins.
    """

    paper_share: Array
    rounds: Array
    units: Units
    norm: ScaleEstimate
    inverse_units: Array
    coin_size: Array

    @property
    def leverage(self) -> Array:
        """KT's bet suits coins of norm 1. On smaller ones, it is raised by this factor."""
        return jnp.sqrt(1 / (self.paper_share + (1 - self.paper_share) * self.coin_size))

    def move(self, stake: Array) -> Array:
        """Turns the wealth times the bet, `[..., dim]`, into a move from the starting point."""
        return saturated(self.leverage[..., None] * self.inverse_units * stake)

    def levered(self, gain: Array) -> Array:
        """The share of the wealth that is won. It stays within (-1, 1), as the bet's `gain` is."""
        return self.leverage * gain / (1 + (self.leverage - 1) * jnp.abs(gain))


Outcome = tuple[AdaptiveEstimate, Array, Array]


class AdaptiveScale(Frozen):
    """The scale of a bettor that has been given no `max_grad_norm`."""

    max_grad_norm = None

    def start(self, dim: int, dtype: np.dtype) -> AdaptiveEstimate:
        return AdaptiveEstimate(
            paper_share=jnp.ones((), dtype),
            rounds=jnp.zeros((), jnp.int32),
            units=Units.unknown((dim,), dtype),
            norm=_NORM.start(dim, dtype),
            inverse_units=jnp.ones(dim, dtype),
            coin_size=jnp.ones((), dtype),
        )

    def coin(self, estimate: AdaptiveEstimate | None, feedback: Feedback) -> Outcome:
        """Returns the next estimate, the coin `[dim]`, and whether the gradient was clipped."""
        if estimate is None:
            raise ValueError(
                "the state is of a learner with a max_grad_norm, or of an earlier release; "
                "convert it with learner.init(params).restored(state)"
            )
        has_left = (estimate.paper_share < 1) | feedback.exceeds(1)
        new, coin, clipped = cond(feedback.usable & has_left, _outside, _inside, estimate, feedback)
        rounds = counted(estimate.rounds, feedback.usable & (feedback.length > 0))
        return new.replace(rounds=rounds), coin, clipped


def _inside(estimate: AdaptiveEstimate, feedback: Feedback) -> Outcome:
    return estimate, scaled_coin(feedback, 1), jnp.array(False)


def _outside(estimate: AdaptiveEstimate, feedback: Feedback) -> Outcome:
    rounds, is_long = estimate.rounds.astype(feedback.length.dtype), feedback.exceeds(1)
    # After n rounds, a bettor can follow a change in its moves of about 1 / sqrt(n) a round.
    steps = jnp.sqrt(rounds + 1)
    share = estimate.paper_share * jnp.where(is_long, (steps - 1) / steps, 1)

    # On the way out, the gradients that are still in the ball would keep the units far too small.
    is_leaving = share > 0.5
    is_ignored = is_leaving & ~is_long & (estimate.units.known > 0)
    sizes = jnp.where(is_ignored, 0, _stretched(feedback, estimate.units))
    units = estimate.units.add(sizes, OUTLIER)
    in_learned_units = feedback.with_vector(units.divide(feedback.flat_grad))
    norm, _, is_outlier = _NORM.coin(estimate.norm, in_learned_units)

    inverse_units = jnp.where(units.known > 0, 1 / _toward_one(units.known, share), share)
    scale = _toward_one(norm.scale, share)
    in_units = feedback.with_vector(saturated(feedback.flat_grad * inverse_units))

    size = jnp.minimum(in_units.length / scale, 1)
    change = jnp.where(size > 0, size - estimate.coin_size, 0)
    coin_size = estimate.coin_size + change / (rounds + 2)

    estimate = AdaptiveEstimate(share, estimate.rounds, units, norm, inverse_units, coin_size)
    return estimate, scaled_coin(in_units, scale), jnp.where(is_leaving, is_long, is_outlier)


def _stretched(feedback: Feedback, units: Units) -> Array:
    """The sizes of the gradient's coordinates, scaled up if it is short as a whole.

    That shows a good fit, and not small features. A rare feature that came only on such rows would
    get a tiny unit, and so a huge weight. Until there are units, the ball says what is short.
    """
    sizes = jnp.abs(feedback.flat_grad)
    in_units = units.divide(sizes)
    level = ratio(in_units.sum(), (in_units > 0).sum().astype(sizes.dtype))
    level = jnp.where(units.known.any(), level / _SHORTEST, feedback.length)
    return sizes / jnp.where(level > 0, jnp.minimum(level, 1), 1)


def _toward_one(sizes: Array, share: Array) -> Array:
    """The geometric mean of each size and 1, which has this `share`. A size of 0 counts as 1."""
    largest = 2.0 ** LARGEST_POWER[sizes.dtype.name]
    sizes = jnp.where(sizes > 0, jnp.clip(sizes, 1 / largest, largest), 1)
    return jnp.exp((1 - share) * log(sizes))
