"""Whether the batches come sorted, as when each day's frauds or claims come apart from the rest.

A model that follows its level quickly would swing up and down with those. So while it is *wary*,
its level moves only as a mean of the last rows would, and its terms learn slowly. That holds for
all rows, whichever way they come, so it favours no class.

A real change, such as a spell of rain, also fills whole batches with one kind of target, and it
must be followed. But its batches are as large as those before it, and it lasts for several.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.rule.clock import RECENCY, Moment
from ctw_jax.models.rule.targets import Errors, Target

_SURE = 23  # Chance would give this much evidence once in 10**10 times.
_SMALLER = 2.5  # A batch is small if the usual one is so many times as large.
# A cycle is the rows among which those of a sorted batch would have come.
_CYCLES = 10  # A model is wary for so many cycles, or memories, and its mean covers as many.
_FIRST_CYCLES = 2  # At first that covers only so many.
_EXPECTED_MEMORY = 100  # What a classifier expects is the mean of about so many predictions.
_PRIOR = 0.5  # As for KT, a kind that has not come counts as half a row,
_BESIDE = 5  # or as this many where the line takes its own steps too.


class Sorting(Frozen):
    """What is known of it for each output. Pairs `[2, outputs]` have an entry for each *kind*.

    A row is of the first kind if it has the output's class, or if its number is not 0.

    Attributes:
      counts: the weight of each kind among the rows that the level's mean covers.
      expected: the share of the first kind that the model expects.
      last: the rows of each kind in the last batch, or in the last row if that came alone.
      usual_size: the rows of the last batch before that which was mostly of the common kind.
      has_turned: 1 if most of the last batch was of another kind than most of the one before.
      evidence: how unlikely all batches since the last mixed one were, in nats.
      span: for how many rows the last unlikely batch would make the model wary.
      wariness: for how many more it is.
    """

    counts: Array
    expected: Array
    last: Array
    usual_size: Array
    has_turned: Array
    evidence: Array
    span: Array
    wariness: Array

    @staticmethod
    def start(outputs: int, dtype: np.dtype) -> "Sorting":
        zeros, pairs = jnp.zeros(outputs, dtype), jnp.zeros((2, outputs), dtype)
        return Sorting(pairs, zeros, pairs, zeros, zeros, zeros, zeros, zeros)

    @property
    def is_wary(self) -> Array:
        return self.wariness > 0

    def familiarity(self, batch: Array) -> Array:
        """The least share of a kind's weight that came before a `batch` with those weights."""
        return jnp.where(batch > 0, ratio(self.counts, self.counts + batch), 1).min(axis=0)

    def opened(self, target: Target, rows: Array, batch: Array) -> "Sorting":
        """Returns it before a batch is learned that has so many `rows` and so much weight."""
        after, size, last_size = self.counts + batch, rows.sum(axis=0), self.last.sum(axis=0)
        is_pure = rows.min(axis=0) == 0
        surprise = _entropy(after) - _entropy(self.counts)
        evidence = jnp.where(is_pure, self.evidence + surprise, 0)
        has_turned = _leads(rows) != _leads(self.last)
        # Until a second kind has come, there is nothing to judge a batch by.
        is_first = jnp.all(after.min(axis=0) == 0)
        is_odd = is_first | (has_turned & (evidence > _SURE))
        if not target.classes:  # Where few targets are 0, a batch of zeros is a day off.
            is_odd &= ~_leads(after)

        usual_size = jnp.where(_leads(self.last) == _leads(after), last_size, self.usual_size)
        is_rare = is_pure & (_leads(rows) != _leads(after))
        is_small = is_rare & (_SMALLER * size < usual_size)
        is_sorted = is_odd & (is_first | is_small | (last_size == 1) | (self.has_turned > 0))
        is_spell = is_rare & ~is_small & ~has_turned

        cycle = after.sum(axis=0) * ratio(batch, after).sum(axis=0)
        earlier = jnp.maximum(self.wariness, self.has_turned * self.span)
        span = jnp.maximum(_CYCLES * cycle, jnp.where(is_first, after.sum(axis=0), earlier))
        # The level may have chased the batches so far, so its mean starts from where that left it.
        shares = jnp.stack([self.expected, 1 - self.expected])
        first = _within(shares * self.counts.sum(axis=0), _FIRST_CYCLES * cycle)
        return self.replace(
            counts=jnp.where(is_sorted & ~self.is_wary, first, self.counts),
            last=jnp.zeros_like(self.last),
            usual_size=usual_size,
            has_turned=has_turned.astype(span.dtype),
            evidence=evidence,
            span=jnp.where(is_odd, span, self.span),
            wariness=jnp.where(is_spell, 0, jnp.where(is_sorted, span, self.wariness)),
        )

    def add(self, target: Target, y: Array, fit: Array, in_batch: Array, now: Moment) -> "Sorting":
        """Returns it after a row with the target `y`."""
        kinds = kinds_of(target, y)
        memory = jnp.where(self.is_wary, jnp.minimum(self.span, now.rows), now.rows)
        counts = _within(self.counts, memory) + now.weight * kinds
        if target.classes:
            recent = jnp.clip(now.rows / RECENCY, 1, _EXPECTED_MEMORY)
            expected = self.expected + (fit - self.expected) / recent
        else:
            expected = counts[0] / counts.sum(axis=0)
        return self.replace(
            counts=counts,
            expected=expected,
            last=jnp.where(in_batch, self.last, 0) + kinds,
            wariness=jnp.clip(self.wariness - now.weight, 0, _CYCLES * now.memory),
        )

    def rise(self, target: Target, errors: Errors, late: Array, now: Moment) -> Array:
        """The Newton step by which the row that was added last moves each output's mean.

        A classifier takes it on any `late` row. The trees then learn little of the level, and the
        line's own steps are far too small for a rare class.
        """
        rows, push = self.counts.sum(axis=0), now.weight * errors.of_fit
        if not target.classes:
            return now.is_wary * push / (rows + now.weight * errors.excess + _PRIOR)
        halfway = self.counts[0] * self.counts[1] / rows - push * errors.of_fit / 2
        return late * push / (jnp.maximum(halfway, 0) + jnp.where(now.is_wary, _PRIOR, _BESIDE))


def kinds_of(target: Target, y: Array) -> Array:
    """Returns the pair that counts one row with the target `y`."""
    first = target.outcome(y)[-target.outputs :] if target.classes else (y != 0)[None]
    return jnp.stack([first, 1 - first]).astype(y.dtype)


def _leads(counts: Array) -> Array:
    """Whether the first kind has most of a pair."""
    return counts[0] > counts[1]


def _within(counts: Array, most: Array) -> Array:
    """Scales a pair down so that its total is at `most` so much."""
    return counts * jnp.minimum(ratio(most, counts.sum(axis=0)), 1)


def _entropy(counts: Array) -> Array:
    """That of all the rows that a pair counts."""
    shares = jnp.where(counts > 0, ratio(counts, counts.sum(axis=0)), 1)
    return -jnp.sum(counts * jnp.log(shares), axis=0)
