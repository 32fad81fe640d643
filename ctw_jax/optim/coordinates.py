"""The rule of `optimizer` for one array, which keeps a small context tree in every coordinate.

docs/coin-betting-optimizers.md states the rule. Each statistic is an array shaped like the
parameters. Its new value depends only on its old value and the coin, and whatever needs several
statistics reads their new values. That order lets the compiler update the state in place.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla.fusion import bits
from ctw_jax.optim import devices

# These constants were chosen by search; docs/coin-betting-optimizers.md says on what.
INIT_WEALTH = 6.0
PRIOR_COUNT = 400.0  # KT's prior count is 1, which bets too much on the first gradients.
SHARING = 0.9  # This share of a coordinate's winnings is the mean over its array.
FOLLOWING = 0.2  # In one step, the parameters go this share of the way to the action.
FADING = 0.5  # The scale fades as this power of the number of steps,
FADING_DELAY = 6  # as if this many steps had already been taken.
QUIET = 1e-3  # It does not fade on a gradient this far below it, or a settled run would wander off.
MOST_COIN = 2  # A coin is clipped to this size, so one outlier can only double the scale.
BETA_RATE = 30.0  # The damped bets gain little, so the betas count each gain this many times.
MOST_REWARD = 2.0**60  # A loss with no minimum then overflows nothing.
ALIKE = 32.0  # The common wealth may be this many times what suits a coordinate, and is then cut.
_WIDEST = 50  # A unit counts as at most 2 to this power times the least, so no sum overflows.
# The least unit counts as at least 1/16, which has this exponent. Gradients that are smaller may
# well be those of a rare feature, and must not hold back all the others.
_FLOOR = 123
NO_UNIT = 255  # This is the exponent of infinity.

# A coordinate whose gradient stays quiet has stalled, and its scale must fall. The top two bits of
# its history keep watch for that, so the deepest trees, which need those bits, have no watch.
_WATCH_SHIFT = 6
_AWAKE, _WATCHED, _STALLED = 0, 1, 2  # A stalled coordinate adds 1 if its last gradient was > 0.
LEAST_WATCH = 64  # A watch lasts an eighth to a quarter of the run so far, and at least this long.
# A stalled scale falls while the gradient keeps its sign, and rises when the sign changes, since
# that shows a coordinate which is at its optimum. The two must nearly cancel, or the rounding noise
# of a settled run would lower the scale until the run became unstable.
STALL_FALL, STALL_RISE = 0.97, 1.028
RECOVERED = 0.04  # The stall is over when the gradient is this share of the scale.
# Rounding can hold a settled coordinate still while its scale falls too far, and it then swings. So
# a stall that ends with a change of sign lifts the scale by this factor. With a larger one, a
# coordinate would be slow to follow a real change.
SWING_RISE = 8.0


class Coordinates(NamedTuple):
    """The statistics of every coordinate. Each is a pytree like the parameters.

    Attributes:
      origin: the starting point.
      scale: the gradient scale. It is stored negated until a second gradient has confirmed it.
      reward: what the coordinate's bets have won.
      history: the last symbols, coded as in `contexts.history`, below the bits of the stall watch.
      sums: the sum of the coins for each history. An inner node's is the total of its leaves.
      counts: the same for the coins' magnitudes.
      log_betas: the log odds of each inner node, from the root down.
      unit: the float32 exponent of the largest gradient so far, or 0 if there has been none.
        Unlike the scale, it never falls.
    """

    origin: PyTree
    scale: PyTree
    reward: PyTree
    history: PyTree
    sums: tuple[PyTree, ...]
    counts: tuple[PyTree, ...]
    log_betas: tuple[PyTree, ...]
    unit: PyTree = None  # A pickle of an earlier release has none, until it is `restored`.


def advance(
    old: Coordinates, grad: Array, params: Array, step: Array, symbol: Array
) -> Coordinates:
    """Returns the next statistics.

    Args:
      old: the statistics of this one array.
      grad: the gradient. A zero leaves its coordinate's tree as it is.
      params: where the gradient was taken.
      step: the number of earlier steps.
      symbol: the caller's symbol, +1 or -1. If it is 0, the signs of the gradient are used.
    """
    contexts = len(old.sums)
    watch = jnp.zeros_like(old.history)
    if contexts <= 1 << _WATCH_SHIFT:
        watch, scale = _watch_for_stall(old.history >> _WATCH_SHIFT, old.scale, grad, step)
        old = old._replace(scale=scale, history=old.history & (contexts - 1))
    push, scale = _measure(old.scale, grad, step)
    growth = jnp.maximum(jnp.abs(push), 1)
    reward = jnp.maximum(old.reward + push * (params - old.origin), 0)
    # This caps the reward. A plain minimum would be compiled twice, and need a copy of the old one.
    reward /= jnp.maximum(reward / MOST_REWARD, 1)

    def counted(totals: tuple[Array, ...], term: Array) -> tuple[Array, ...]:
        return tuple(
            (x + jnp.where(old.history == h, term, 0)) / growth for h, x in enumerate(totals)
        )

    new = old._replace(
        unit=_grown(old.unit, grad, first=old.scale <= 0, scale=scale),
        scale=scale,
        reward=reward,
        sums=counted(old.sums, push),
        counts=counted(old.counts, jnp.abs(push)),
    )
    new = new._replace(log_betas=_reweighed(new, jnp.clip(push, -1, 1)))
    negative = jnp.where(symbol == 0, push > 0, symbol < 0).astype(jnp.uint8)
    history = ((old.history << 1) | negative) & (contexts - 1)
    history = jnp.where((symbol == 0) & (push == 0), old.history, history)
    return new._replace(history=history | watch << _WATCH_SHIFT)


def least_unit(unit: Array, step: Array) -> Array:
    """The least unit in an array, or the floor. It is `NO_UNIT` if there has been no gradient."""
    least = jnp.min(unit.astype(jnp.int32), where=unit > 0, initial=NO_UNIT)
    return jnp.maximum(devices.minimum(least, replicated=step), _FLOOR)


def action(tree: Coordinates, least: Array, step: Array) -> Array:
    """Returns the start plus the wealth times the bet. `least` is the least unit of any array."""
    wealth = (1 - SHARING) * tree.reward + _common_wealth(tree, least, step)
    return tree.origin + wealth * _weighted(tree, _bets(tree, 0))[0]


def _common_wealth(tree: Coordinates, least: Array, step: Array) -> Array:
    """What each coordinate may bet of the initial wealth and of its array's reward.

    A feature that is k times larger has a k times larger unit, and needs a k times smaller weight.
    So where the common wealth is far above what suits a coordinate's unit, it is cut to that.
    """

    def mean(values: Array) -> Array:
        return devices.mean(jnp.sum(values) / max(values.size, 1), replicated=step)

    doublings = jnp.minimum(tree.unit.astype(least.dtype) - least, _WIDEST)
    unit = jnp.exp2(doublings.astype(tree.reward.dtype))
    common = INIT_WEALTH + SHARING * mean(tree.reward)
    excess = unit * common / (INIT_WEALTH + SHARING * mean(tree.reward * unit))
    return common / jnp.maximum(jnp.minimum(jnp.square(excess / ALIKE), excess), 1)


def _watch_for_stall(watch: Array, scale: Array, grad: Array, step: Array) -> tuple[Array, Array]:
    """The next state of each coordinate's watch, and its scale, lowered if it has stalled."""
    size, positive = jnp.abs(grad), (grad > 0).astype(watch.dtype)
    whole_log2 = 31 - lax.clz(step)
    period = jnp.maximum(1 << jnp.maximum(whole_log2 - 2, 0), LEAST_WATCH)
    tick = (step % period == 0).astype(watch.dtype)
    kept, was_stalled = watch == _STALLED + positive, (watch >= _STALLED) & (size > 0)
    stalled = was_stalled & (size < RECOVERED * scale)
    rise = jnp.where(stalled, STALL_RISE, jnp.asarray(SWING_RISE, grad.dtype))
    change = jnp.where(kept, jnp.where(stalled, STALL_FALL, jnp.ones_like(rise)), rise)
    waited = jnp.where(size < QUIET * scale, watch + tick, _AWAKE)
    new = jnp.where(stalled | (waited > _WATCHED), _STALLED + positive, waited)
    return jnp.where(size > 0, new, watch), jnp.where(was_stalled, change * scale, scale)


def _measure(scale: Array, grad: Array, step: Array) -> tuple[Array, Array]:
    """Returns the coin, which is -grad in units of the scale so far, and the next scale."""
    size = jnp.abs(grad)
    fading = 1 - FADING / (step.astype(scale.dtype) + FADING_DELAY)
    faded = jnp.where(size >= QUIET * scale, scale * fading, scale)
    # Only a second gradient can show that the first was an outlier.
    unit = jnp.where(
        scale > 0, faded, jnp.where(scale < 0, jnp.minimum(-scale, MOST_COIN * size), size)
    )
    push = jnp.clip(-grad / jnp.maximum(unit, jnp.finfo(unit.dtype).tiny), -MOST_COIN, MOST_COIN)
    grown = jnp.where(scale == 0, -unit, unit * jnp.maximum(jnp.abs(push), 1))
    return push, jnp.where((push == 0) & (scale <= 0), scale, grown)


def _grown(unit: Array, grad: Array, first: Array, scale: Array) -> Array:
    """The next unit. It is the `scale` until that is confirmed, and then it at most doubles."""
    unit = unit.astype(jnp.uint32)
    grown = jnp.where(first, _exponent(scale), jnp.clip(_exponent(grad), unit, unit + 1))
    return grown.astype(jnp.uint8)


def _exponent(values: Array) -> Array:
    return bits(jnp.abs(values)) >> jnp.finfo(jnp.float32).nmant


def _active(values: tuple[Array, ...], history: Array, level: int) -> Array:
    """Adds up the `values` of the histories whose last `level` symbols are those of `history`."""
    width = 1 << level
    totals = [functools.reduce(operator.add, values[code::width]) for code in range(width)]
    chosen = totals[0]
    for code in range(1, width):
        chosen = jnp.where((history & (width - 1)) == code, totals[code], chosen)
    return chosen


def _bets(tree: Coordinates, coin: Array | float) -> list[Array]:
    """Returns the bet of each node on the active path, from the root down, as before `coin`."""
    return [
        (_active(tree.sums, tree.history, level) - coin)
        / (_active(tree.counts, tree.history, level) - jnp.abs(coin) + PRIOR_COUNT)
        for level in range(len(tree.sums).bit_length())
    ]


def _weighted(tree: Coordinates, bets: list[Array]) -> list[Array]:
    """Returns CTW's weighted bet at each node on the active path."""
    weighted = bets[-1:]
    for level in reversed(range(len(bets) - 1)):
        log_betas = tree.log_betas[(1 << level) - 1 : (2 << level) - 1]
        stop = (1 + jnp.tanh(_active(log_betas, tree.history, level) / 2)) / 2  # This is a sigmoid.
        weighted.insert(0, stop * bets[level] + (1 - stop) * weighted[0])
    return weighted


def _reweighed(tree: Coordinates, coin: Array) -> tuple[Array, ...]:
    """Returns the log-betas. An active one grows by what its node's bet gained over its child's."""
    bets = _bets(tree, coin)
    below, log_betas = _weighted(tree, bets)[1:], []
    for level, child in enumerate(below):
        change, width = BETA_RATE * coin * (bets[level] - child), 1 << level
        for code in range(width):
            active = (tree.history & (width - 1)) == code
            log_betas.append(tree.log_betas[width - 1 + code] + jnp.where(active, change, 0))
    return tuple(log_betas)
