"""The parts of a model, which are its state.

Their paths name the arrays in whatever stores them. A stored state that lacks an array starts it
empty, so a new term or a new field needs no converter. Raise `VERSION` if an array changes its
name, its shape or its meaning, and convert the old one in `upgrades/`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen
from ctw_jax.models.room import Room
from ctw_jax.models.rule.autoregression import Autoregression
from ctw_jax.models.rule.batch import Surge
from ctw_jax.models.rule.clock import Clock
from ctw_jax.models.rule.columns import Columns
from ctw_jax.models.rule.floor import Floor
from ctw_jax.models.rule.histograms import Histograms
from ctw_jax.models.rule.sorting import Sorting
from ctw_jax.models.rule.term import Term
from ctw_jax.models.rule.terms import TERMS

VERSION = 4


class Counters(Frozen):
    """How many rows had no target, were out of range, and were taken for outliers."""

    skipped: Array
    refused: Array
    outliers: Array


class Parts(Frozen):
    """All that a model has learned.

    Attributes:
      version: that of this form.
      signature: as in `Layout`.
      bits: those of its floats, which shows if a reader has narrowed them.
      room: the shapes of the others, and how much of them is in use.
      names: a hash of each feature's name, or 0 if that is not known.
      counters: those of the rows that it has not learned from.
      clock: the count and the weight of the others.
      columns: what it knows of each numeric feature.
      gauge: what it knows of the target.
      terms: those that it has a use for, by name.
      autoregression: the part that follows the last row.
      surge: the last errors of rows that came late and one by one.
      sorting: whether its batches come sorted by their targets.
      floor: what keeps its loss from rising far above a constant's.
      histograms: how each number is distributed.
    """

    version: Array
    signature: Array
    bits: Array
    room: Room
    names: Array
    counters: Counters
    clock: Clock
    columns: Columns
    gauge: Any
    terms: dict[str, Any]
    autoregression: Autoregression
    surge: Surge
    sorting: Sorting
    floor: Floor
    histograms: Histograms

    @staticmethod
    def start(room: Room, signature: Array, seed: Array, dtype: np.dtype) -> "Parts":
        """Returns the parts before the first row."""
        clock, zero = Clock.start(seed, dtype), jnp.zeros((), np.int32)
        terms = {name: kind.start(room, clock.key, dtype) for name, kind in TERMS.items()}
        return Parts(
            version=zero + VERSION,
            signature=signature,
            bits=zero + 8 * dtype.itemsize,
            room=room,
            names=jnp.zeros(room.numbers + room.categories, np.int32),
            counters=Counters(zero, zero, zero),
            clock=clock,
            columns=Columns.start(room.numbers, dtype),
            gauge=room.target.start(room.used.outputs, dtype),
            terms={name: term for name, term in terms.items() if term is not None},
            autoregression=Autoregression.start(room.target.outputs, dtype),
            surge=Surge.start(room, dtype),
            sorting=Sorting.start(room.target.outputs, dtype),
            floor=Floor.start(room.target, dtype),
            histograms=Histograms.start(room.numbers, dtype),
        )

    @property
    def terms_in_order(self) -> dict[str, Any]:
        """The terms in the order of `TERMS`. Any that is not listed there comes first."""
        places = {name: place for place, name in enumerate(TERMS)}
        return dict(sorted(self.terms.items(), key=lambda item: places.get(item[0], -1)))

    def with_each_term(self, change: Callable[[Term], Term]) -> "Parts":
        """Returns the parts with `change` made to every term."""
        return self.replace(terms={name: change(term) for name, term in self.terms.items()})
