"""The fast part of `rate_free`: context-tree weighting over the signs of the gradient.

Each coordinate remembers in one byte whether its last few gradients changed sign, and that is its
context. All coordinates of an array share one context tree and one wealth. The tree bets on whether
the next gradient will have the sign of the last, and a coordinate is offset from its course by the
amount bet in its context. The offset is taken back in the next step, so it never builds up.

The tree is stored at the greatest depth whatever `depth` is, so that `depth` may be traced.
Statistics have the parameter arrays along their last axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_DEPTH = 4
CONTEXTS = 2**MAX_DEPTH

# From its lowest bit up, a history byte holds whether the last gradient was positive, whether the
# sign changed in each of the last four steps, two bits that count how long it has not changed, and
# whether the last gradient was zero.
_POSITIVE, _CHANGES, _RUN, _IDLE = map(np.uint8, (0b1, 0b1111_0, 0b11_0000_0, 0b1_00_0000_0))
NO_HISTORY = _IDLE
# The count goes up once in this many steps. When it is full the sign is steady, and is not bet
# on: its coordinate may be held at a constraint, where the tree would win on offsets that are never
# applied.
RUN_PERIOD = 12

PRIOR_COUNT = 10.0  # KT's prior count is 1, which bets too much on the first gradients.
COUNT_FADING = 0.997  # The counts remember a few hundred steps, so the bets follow the data.
COIN_FADING = 0.98  # Coins are measured against the largest gradient of the last 50 steps or so.
MOST_LOG_BETA = 5.0  # A node that has been outvoted for long can still come back.
TAX = 0.01  # Winnings lose this share at each step, so they last only while the bets pay.


class SignTree(NamedTuple):
    """The context tree and the wealth of each array.

    Attributes:
      sums: each deepest context's sum of coins, `[CONTEXTS, arrays]`. A node's is their total.
      counts: the same for the coins' magnitudes.
      log_betas: each inner node's log odds of being a leaf, `[CONTEXTS, arrays]`. The root
        is in row 1, and a node's level is the logarithm of its row.
      coin_scale: the fading maximum of the gradient's size on the sample.
      loudness: the last gradient's size as a share of `coin_scale`.
      winnings: what the bets have won, in the units of the parameters.
      amplitude: what a bet of 1 meant in the last step, which is needed to take its offsets back.
    """

    sums: Array
    counts: Array
    log_betas: Array
    coin_scale: Array
    loudness: Array
    winnings: Array
    amplitude: Array


class Coins(NamedTuple):
    """One step's evidence from a sample of each array's coordinates.

    Attributes:
      sums: for each context, the gradient's magnitude where the sign stayed, less where it changed.
      counts: for each context, the gradient's magnitude.
      total: the gradient's magnitude over the whole sample, with the coordinates that made no bet.
      steady: the part of `total` in coordinates whose sign is steady.
    """

    sums: Array
    counts: Array
    total: Array
    steady: Array


def run_increment(step: Array) -> Array:
    """What `extend` adds at this step to a history whose sign does not change."""
    return jnp.where(step % RUN_PERIOD == 0, _RUN // 3, np.uint8(0))


def extend(history: Array, grad: Array, increment: Array) -> Array:
    """Each coordinate's history after one more gradient. A zero only marks it as idle."""
    positive, two = (grad > 0).astype(np.uint8), np.uint8(2)
    run = jnp.minimum((history & _RUN) + increment, _RUN)
    newest = jnp.where(keeps_sign(history, grad), run, two)
    older = (history & (_CHANGES >> 1 & _CHANGES)) * two
    return jnp.where(grad == 0, history | _IDLE, newest | older | positive)


def keeps_sign(history: Array, grad: Array) -> Array:
    """Whether each coordinate's gradient has the sign of its last one."""
    return (history & _POSITIVE) == (grad > 0).astype(np.uint8)


def is_idle(history: Array) -> Array:
    """Whether each coordinate's last gradient was zero."""
    return history >= _IDLE


def is_steady(history: Array) -> Array:
    """Whether each coordinate's gradient has kept its sign for a long time."""
    return history & _RUN == _RUN


def offsets(history: Array, amounts: Sequence[Array]) -> Array:
    """Each coordinate's offset: the amount bet in its context, in the last way of descent."""
    bit = np.uint8(2)
    while len(amounts) > 1:  # Selects vectorize on a CPU, where a lookup by index does not.
        changed, pairs = history & bit != 0, zip(amounts[::2], amounts[1::2], strict=True)
        amounts, bit = [jnp.where(changed, one, zero) for zero, one in pairs], bit + bit
    return jnp.where(_bets(history), _along_descent(history, amounts[0]), 0)


def collect(histories: Array, grads: Array) -> Coins:
    """Sorts sampled gradients `[arrays, sample]` by the contexts in which they were bet on."""
    sizes, contexts = jnp.abs(grads), 2 * np.arange(CONTEXTS, dtype=np.uint8)[:, None, None]
    inside = _bets(histories)[None] & ((histories & _CHANGES)[None] == contexts)
    return Coins(
        sums=jnp.where(inside, _along_descent(histories, -grads)[None], 0).sum(-1),
        counts=jnp.where(inside, sizes[None], 0).sum(-1),
        total=sizes.sum(-1),
        steady=jnp.where(is_steady(histories), sizes, 0).sum(-1),
    )


def bets(tree: SignTree, depth: Array | int) -> Array:
    """CTW's bet in each context, `[CONTEXTS, arrays]`, as a signed share of the amplitude."""
    return _weigh(tree, depth)[0]


def update(
    old: SignTree, coins: Coins, depth: Array | int, credit: Array, limit: Array
) -> SignTree:
    """The tree after its bets are settled. Its wealth is `credit` plus winnings up to `limit`."""
    coin_scale = jnp.maximum(coins.total, COIN_FADING * old.coin_scale)
    unit = jnp.where(coin_scale > 0, coin_scale, 1)
    sums, counts = coins.sums / unit[None], coins.counts / unit[None]
    bet, advantages = _weigh(old, depth)
    # A node's beta grows by what its own bet gained over its children's weighted bets.
    gains = [_node_totals(sums * lead, level) for level, lead in enumerate(advantages)]
    log_betas = old.log_betas + jnp.concatenate([jnp.zeros_like(gains[0]), *gains])
    won = old.loudness * (credit + old.winnings) * jnp.sum(sums * bet, axis=0)
    fading = jnp.where(coins.total > 0, COUNT_FADING, jnp.ones_like(unit))[None]
    return old._replace(
        sums=fading * old.sums + sums,
        counts=fading * old.counts + counts,
        log_betas=jnp.clip(log_betas, -MOST_LOG_BETA, MOST_LOG_BETA),
        coin_scale=coin_scale,
        loudness=coins.total / unit,
        winnings=jnp.clip((1 - TAX) * old.winnings + won, 0, limit),
    )


def _weigh(tree: SignTree, depth: Array | int) -> tuple[Array, list[Array]]:
    """The weighted bet in each context, and at each inner level a node's bet less its child's.

    The recursion is that of `learners.ctw`, run from the leaves up for all contexts at once.
    """

    def by_context(nodes: Array) -> Array:
        return jnp.tile(nodes, (CONTEXTS // len(nodes), 1))

    def own_bet(level: int) -> Array:
        counts = _node_totals(tree.counts, level) + PRIOR_COUNT
        return by_context(_node_totals(tree.sums, level) / counts)

    weighted = own_bet(MAX_DEPTH)
    advantages: list[Array] = []
    for level in reversed(range(MAX_DEPTH)):
        log_betas = tree.log_betas[2**level : 2 ** (level + 1)]
        advantage = own_bet(level) - weighted
        weighted += jnp.where(level < depth, by_context(jax.nn.sigmoid(log_betas)), 1) * advantage
        advantages.insert(0, jnp.where(level < depth, advantage, 0))
    return weighted, advantages


def _node_totals(values: Array, level: int) -> Array:
    """Adds up the contexts below each node of `level`, which share their lowest `level` bits."""
    return values.reshape(CONTEXTS >> level, 2**level, -1).sum(0)


def _bets(history: Array) -> Array:
    """Whether each coordinate is neither steady nor idle."""
    return history < _RUN


def _along_descent(history: Array, value: Array) -> Array:
    return jnp.where(history & _POSITIVE != 0, -value, value)
