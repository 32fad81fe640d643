"""The linear part of a model. It takes Newton steps, at a rate that is a coin bettor's wealth."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio, root
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax._xla.solving import dot, inverse
from ctw_jax.models.room import Room
from ctw_jax.models.rule import priors
from ctw_jax.models.rule.clock import RECENCY, Moment
from ctw_jax.models.rule.coins import Coin, FeatureCoins
from ctw_jax.models.rule.columns import BODY, Numbers
from ctw_jax.models.rule.targets import CARE, Errors
from ctw_jax.models.rule.term import Lesson, Patches, Reading, Scene, Term

BLOCK = 16  # The line knows the correlations within blocks of at most this many features.
# It acts as if it had also seen some rows in which no feature mattered. It starts with one for each
# feature and learns their number, which is at least this.
RIDGE = 15
_BOLDNESS = 4  # The bettor on its rate bets this many times what KT would.
# Under any ceiling, the rate may rise to this many times that of least squares. The line needs that
# much to keep up with the trees, and it is too little to chase a batch.
HASTE = 20
_STEADY, _STEADY_DELAY = 25, 1000  # After n rows, the level has a further rate of 25 / (n + 1000).
_LEAST_RIDGE = 1e-4  # With less, float32 could not invert the covariance of equal features.
_DRIFT = 2  # A unit that changes by under this over the rows so far moves no slope.
_PRIOR = 4  # The bettor starts as if its coins' squares added up to this,
_MEMORY = 30  # and it remembers about this many rows.
_OVERLAP_MEMORY = 100  # The overlap of the blocks covers at most about this many rows.


class Covariance(Frozen):
    """The features' covariance within blocks, so that its cost is in proportion to their number.

    Attributes:
      units: those in which the features were last measured.
      blocks: the covariance in those units, `[blocks, width, width]`.
      inverses: the inverse of each block and its ridge. The blocks take turns to be inverted.
      members: the feature at each place of each block, or -1 if there is none.
      places: the place of each feature in the blocks laid end to end, or -1 for a spare one.
    """

    units: Array
    blocks: Array
    inverses: Array
    members: Array
    places: Array

    @staticmethod
    def start(features: int, used: Array, dtype: np.dtype) -> "Covariance":
        """Shares the `used` features evenly among as few blocks as they need."""
        count = -(-features // BLOCK)
        width = -(-features // count)
        needed = -(-used // BLOCK)
        filled = -(-used // needed)
        block, offset = jnp.indices((count, width), np.int32)
        members = block * filled + offset
        members = jnp.where((offset < filled) & (members < used), members, -1)
        feature = jnp.arange(features, dtype=np.int32)
        places = jnp.where(feature < used, feature // filled * width + feature % filled, -1)
        zeros = jnp.zeros((count, width, width), dtype)
        return Covariance(jnp.zeros(features, dtype), zeros, zeros, members, places)

    def add(
        self, body: Array, units: Array, weight: Array, ridge: Array, now: Moment
    ) -> "Covariance":
        """Returns the covariance after a row of this `weight`, in the new `units`."""
        # No body is wider than BODY units. If the past was, it is out of date, and is scaled down.
        deviations = root(self._diagonals)
        change = self._in_blocks(ratio(self.units, units))
        change = change / jnp.maximum(change * deviations / BODY, 1)
        old = self.blocks * change[:, None] * change[..., None]

        row = self._in_blocks(ratio(body, units))
        share = weight / (now.rows + weight)
        blocks = old + share * (row[:, None] * row[..., None] - old)

        turn = lax.rem(now.stamp.astype(np.int32), jnp.sum(self.members[:, 0] >= 0, dtype=np.int32))
        renewed = inverse(blocks[turn], ridge)
        inverses = lax.dynamic_update_index_in_dim(self.inverses, renewed, turn, 0)
        return self.replace(units=units, blocks=blocks, inverses=inverses)

    def whiten(self, body: Array) -> tuple[Array, Array]:
        """Returns the features in their units followed by a 1, and those times the inverse."""
        row = ratio(body, self.units)
        duals = _picked(dot(self.inverses, self._in_blocks(row)[:, None]).ravel(), self.places)
        return jnp.append(row, 1), jnp.append(duals, 1)

    @property
    def variances(self) -> Array:
        """That of each feature, in its unit."""
        return _picked(self._diagonals.ravel(), self.places)

    def overlap(self, effects: Array) -> Array:
        """Says how many blocks move an output as one, from the `effects` of a row's features."""
        shares = self._in_blocks(effects).sum(axis=-1)
        shares = ratio(shares, jnp.abs(shares).max())
        return jnp.where(jnp.any(shares != 0), ratio(shares.sum() ** 2, dot(shares, shares)), 1)

    @property
    def _diagonals(self) -> Array:
        count, width, _ = self.blocks.shape
        return lax.slice_in_dim(self.blocks.reshape(count, -1), 0, None, width + 1, 1)

    def _in_blocks(self, vector: Array) -> Array:
        return _picked(vector, self.members)


class Line(Term):
    """A linear function of the features' bodies for each output.

    At the rate 1 / rows, this is recursive least squares. A bettor stakes the rate on the model's
    next error pointing the way that the line has lately moved. It wins while the line lags behind a
    change, and loses while the line chases noise, or a pattern that the trees already have.

    Attributes:
      covariance: that of the features.
      weights: a slope for each feature in its own units, and last the value at their mean.
      rate: the bettor's wealth.
      sums: the bettor's statistics, as in `FeatureCoins`.
      squares: the same.
      prior: that of the slopes, as in `priors.py`.
      payoffs: the mean square of its payoffs.
      overlap: how many blocks have lately moved the first output as one. Each takes a whole step
        on what they share, so their steps are divided by this.
    """

    covariance: Covariance
    weights: Array
    rate: Array
    sums: Array
    squares: Array
    prior: Array
    payoffs: Array
    overlap: Array

    @classmethod
    def start(cls, room: Room, key: Array, dtype: np.dtype) -> Self:
        outputs, features = room.target.learned_outputs, room.numbers
        vectors = jnp.zeros((outputs, features + 1), dtype)
        numbers = jnp.zeros(outputs, dtype)
        covariance = Covariance.start(features, room.used.numbers, dtype)
        prior = 1 / jnp.maximum(room.used.numbers.astype(dtype), RIDGE)
        zero = jnp.zeros((), dtype)
        return cls(covariance, vectors, numbers, vectors, numbers, prior, zero, zero + 1)

    def read(self, scene: Scene) -> Reading:
        return Reading(self.value(scene.numbers.body))

    def value(self, body: Array) -> Array:
        """Returns the outputs for a row that is this far from the mean."""
        return dot(self.weights, jnp.append(body, 1))

    def winnings(self, numbers: Numbers, errors: Errors, now: Moment) -> Array:
        """The factor by which a row multiplies each output's rate."""
        bettor = self._bettor(numbers.body)
        bold = bettor.replace(duals=_BOLDNESS * bettor.duals)
        return bold.ratios(_coin(errors.of_line, errors, numbers.trust * now.weight))

    def learn(self, reading: Reading, lesson: Lesson) -> tuple[Self, Patches]:
        numbers, now, errors = lesson.scene.numbers, lesson.scene.now, lesson.errors
        units = lesson.columns.units.known
        shift = lesson.columns.mean - lesson.scene.columns.mean
        ceiling = jnp.clip(HASTE * now.share, lesson.batch.ceiling, 1)
        fastest = 1 / (1 + CARE * errors.roughness)
        ceiling = jnp.clip(fastest, now.share, ceiling)
        weight = numbers.trust * now.weight
        body, ridge = numbers.body - shift, _ridge(self.prior, now)
        line = self.replace(covariance=self.covariance.add(body, units, weight, ridge, now))
        bettor = line._bettor(body)
        leverage = jnp.maximum(dot(bettor.features, bettor.duals) - 1, 0)
        # A quick line would chase each spike. But a row as odd as a rare flag's may explain one.
        calmest = jnp.maximum(1 / (1 + errors.rarity), now.share)
        oddness = jnp.maximum(leverage / lesson.scene.used.numbers.astype(leverage.dtype), 1)
        highest = jnp.minimum(ceiling, oddness * calmest)

        # The step has the rate that was staked. If it had the new one, large errors would count for
        # less than small ones, and the line would miss the mean of a skewed target.
        rate = numbers.trust * jnp.clip(self.rate, now.share, highest)
        slopes_rate = rate * errors.weight * now.rows / (now.rows + CARE * errors.roughness)
        slopes_rate /= jnp.maximum(self.overlap, 1)
        # The divisor keeps a step from passing the target, however unusual the row is.
        excess = now.weight * errors.oversteep
        reach = (now.heft + excess) * (rate + slopes_rate * leverage)
        push = now.weight * errors.of_line
        moves = push / errors.steepest / (1 + reach)
        slopes = (slopes_rate * moves)[:, None] * ratio(bettor.duals[:-1], units)
        # The staked rate is high when the trees happen to have overshot, which on a skewed target
        # is mostly one way. A steady rate beside it keeps the total of the errors near 0.
        steady = jnp.minimum(_STEADY / (now.rows + _STEADY_DELAY), jnp.minimum(fastest, calmest))
        steady_move = push / (now.heft + steady * excess)
        rise = lesson.rise + jnp.where(now.is_wary, 0, rate * moves + steady * steady_move)
        at_mean = self.value(shift) + rise
        centre = lesson.scene.widened(errors.target[None])
        at_mean = jnp.clip(at_mean, centre - errors.span, centre + errors.span)
        # Features that are nearly the same may need large slopes, as far as the ridge allows.
        slopes = lesson.bounded(self.weights[:, :-1] + slopes, units * jnp.sqrt(ridge))
        weights = jnp.column_stack([slopes, at_mean])

        won = self.rate * line.winnings(numbers._replace(body=body), errors, now)
        bettor = bettor.add(_coin(errors.of_line, errors, weight), _MEMORY)
        rate = jnp.clip(won, now.share, ceiling)
        line = line.replace(weights=weights, rate=rate, sums=bettor.sums, squares=bettor.squares)
        overlap = self.covariance.overlap(self.weights[0, :-1] * body)
        span = jnp.clip(now.rows / RECENCY, 1, _OVERLAP_MEMORY)
        line = line.replace(overlap=self.overlap + (overlap - self.overlap) / span)
        return line._with_next_ridge(self, bettor.duals, lesson), {}

    def _with_next_ridge(self, old: Self, duals: Array, lesson: Lesson) -> Self:
        """Learns the ridge, and moves the slopes to where that would have left them.

        The ridge is in the features' units, so it grows with those. A slope that was learned while
        its feature hardly varied is then not stretched over its real range. But a time's unit grows
        with every row, and its slope must not wither.
        """
        errors, now, units = lesson.errors, lesson.scene.now, self.covariance.units
        outputs, ridge = len(lesson.fit), _ridge(old.prior, now)
        shrunk = ridge * dot(old.weights[:outputs, :-1] * units[None], duals[None, :-1])
        push, unit = (errors.weight * errors.of_fit)[:outputs], errors.unit[:outputs]
        payoff = now.weight * jnp.sum(ratio(push, unit) * ratio(shrunk, unit))
        least = 1 / (now.rows + RIDGE) / lesson.scene.used.numbers.astype(ridge.dtype)
        limits = least, 1 / RIDGE
        prior, payoffs = priors.paid(old.prior, old.payoffs, payoff, now, priors.BRISK, limits)

        variances, change = self.covariance.variances, ratio(old.covariance.units, units)
        drift = 1 + _DRIFT * now.share
        change /= jnp.clip(change, 1 / drift, drift)
        kept = (variances + ridge * change**2) / (variances + _ridge(prior, now))
        kept = jnp.where(change > 0, kept, 1)
        weights = self.weights * jnp.append(kept, 1)[None]
        return self.replace(weights=weights, prior=prior, payoffs=payoffs)

    def blended(self, shares: np.ndarray, slopes: np.ndarray) -> Self:
        added = np.pad(slopes, [(0, 0), (0, 1)])
        return self.replace(weights=shares[:, None] * self.weights + added)

    def raised(self, shifts: np.ndarray) -> Self:
        weights = np.array(self.weights)
        weights[: len(shifts), -1] += shifts
        return self.replace(weights=weights)

    def _bettor(self, body: Array) -> FeatureCoins:
        return FeatureCoins(self.sums, self.squares, *self.covariance.whiten(body), _PRIOR)


def _picked(vector: Array, places: Array) -> Array:
    """The entries at these places, with 0 for a place of -1."""
    return jnp.where(places >= 0, vector[jnp.maximum(places, 0)], 0)


def _ridge(prior: Array, now: Moment) -> Array:
    return jnp.maximum(now.share / prior, _LEAST_RIDGE)


def _coin(error: Array, errors: Errors, weight: Array) -> Coin:
    value = jnp.clip(weight * ratio(error, errors.large), -1, 1)
    return Coin(value, value**2)
