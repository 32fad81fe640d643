"""Keeps what all the series of a table have learned, and plays their rows.

Rows are played in blocks of one shape, padded with rows that have no target, so that one compiled
program serves any table. A state is as large as hundreds of rows. So that memory follows the table,
only as many series keep a state as the rows so far allow. The others keep their rows, and play them
again when they are needed, which gives the same results.
"""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ctw_jax.forecast import programs
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.model.stages import Series

# A block is this many series and this many rows of each. A few series go one at a time.
_WIDE, _SHORT, _LONG = (32, 32), (32, 8), (1, 512)
_MANY = 2000  # For so many short series, it pays to compile a program for shorter blocks.
_FREE_BYTES, _BYTES_A_ROW = 2**27, 512  # This much memory may go to states.


class Figures(NamedTuple):
    """What the report needs from a series' state, so that it need not play any rows again."""

    length: Any
    copies: Any
    with_zeros: Any
    scored: Any
    errors: Any

    @classmethod
    def of(cls, states: Series) -> "Figures":
        """Picks them from several `states`, without waiting for those to be computed."""
        length, record = states.regression.target.mean.count, states.record
        unscored = np.zeros(len(length)), np.zeros((len(length), 3))
        past = (record.count, record.totals) if record else unscored
        return cls(length, states.demand.copies, states.demand.zeros.errors, *past)


@dataclasses.dataclass
class Panel:
    """What each series has learned. All arrays are NumPy's.

    Attributes:
      setup: the model's options.
      states: the states, along a first axis that may have room for more. The first is a fresh one.
      slots: the place of each series' state, which is 0 if it keeps its rows.
      figures: each series' figures.
      kept: the rows that are kept, in order.
      owners: the series of each of those.
      rows: how many targets have been learned.
    """

    setup: Setup
    states: Series
    slots: np.ndarray
    figures: Figures
    kept: Row
    owners: np.ndarray
    rows: int = 0

    @classmethod
    def start(cls, setup: Setup, slots: int = 0, kept: int = 0) -> "Panel":
        """Makes a panel of no series, with room for so many states and rows."""
        states, none = _fresh(setup, 1 + slots), np.zeros(0, np.int64)
        rows = jax.tree.map(lambda x: np.zeros(x.shape), programs.row_types(setup, (kept,)))
        figures = Figures.of(_fresh(setup, 0))
        return cls(setup, states, none, figures, rows, np.zeros(kept, np.int64))

    def used(self) -> Series:
        """Returns the states without the room to spare."""
        return _taken(self.states, slice(self.slots.max(initial=0) + 1))

    def totals(self) -> Figures:
        """Returns the sums of the figures. `with_zeros` is positive if any value has been 0."""
        sums = Figures(*(own.sum(axis=0) for own in self.figures))
        return sums._replace(with_zeros=sums.with_zeros[0])

    def one(self, series: int) -> Series:
        """Returns the state of one series."""
        mine, state = self.owners == series, _taken(self.states, self.slots[series])
        for _, states, _ in self._blocks(self.owners[mine], _taken(self.kept, mine)):
            state = _taken(jax.device_get(states), 0)
        return state

    def grown(self, count: int) -> "Panel":
        """Returns a panel of `count` series."""

        def padded(x: np.ndarray) -> np.ndarray:
            return np.concatenate([x, np.zeros((count - len(x), *x.shape[1:]), x.dtype)])

        slots, figures = jax.tree.map(padded, (self.slots, self.figures))
        return dataclasses.replace(self, slots=slots, figures=figures)

    def with_outputs(self, setup: Setup) -> "Panel":
        """Returns the panel for other levels or another horizon. What those need starts afresh."""
        if setup == self.setup:
            return self
        states, figures = self.used(), self.figures
        fresh = _fresh(setup, len(states.smoothers.count))
        if setup.levels != self.setup.levels:
            states = states.replace(bands=fresh.bands)
        if setup.horizon != self.setup.horizon:
            states = states.replace(record=fresh.record)
            figures = figures._replace(scored=0 * figures.scored, errors=0 * figures.errors)
        return dataclasses.replace(self, setup=setup, states=states, figures=figures)

    def respaced(self, setup: Setup, clocks: np.ndarray) -> "Panel":
        """Returns the panel for another spacing. What counts steps starts from the last value.

        Args:
          setup: the setup with the seasons of the new spacing.
          clocks: the tick of each series' last value in that spacing.
        """
        ticks = np.zeros(self.slots.max(initial=0) + 1)
        ticks[self.slots] = clocks
        last = len(self.owners) - 1 - np.unique(self.owners[::-1], return_index=True)[1]
        owners: Any = self.owners[last]
        kept = _taken(self.kept, last).replace(gap=0.0 * owners + 1, clock=1.0 * clocks[owners])
        states = programs.respaced(setup, self.used(), ticks)
        return dataclasses.replace(self, setup=setup, states=states, kept=kept, owners=owners)

    def play(self, series: np.ndarray, rows: Row, learns: bool = True) -> np.ndarray:
        """Plays each row in its `series`, in order, and returns what `programs.outputs` gives.

        The panel changes only once all the rows are played, and only if it `learns`.
        """
        count, again = int(np.sum(~np.isnan(rows.value))), np.isin(self.owners, series)
        series, rows = _joined((self.owners[again], _taken(self.kept, again)), (series, rows))
        learns, known = learns and count > 0, ~np.isnan(rows.value)
        slots = self._given_slots(series[known], count) if learns else self.slots
        outputs, started, learned = np.empty((len(series) + 1, programs.width(self.setup))), [], []
        for group, states, results in self._blocks(series, rows):
            started += results
            if learns:
                learned.append((group, Figures.of(states), states if slots[group].any() else None))
        for places, found in started:
            outputs[places] = programs.outputs(found)
        if learns:
            self._store(slots, learned)
            keeps = known & (slots[series] == 0)
            old, new = (self.owners, self.kept), (series, rows)
            self.owners, self.kept = _joined(_taken(old, ~again), _taken(new, keeps))
            self.rows += count
        return outputs[again.sum() : -1]

    def _blocks(self, series: np.ndarray, rows: Row) -> Iterator[tuple[np.ndarray, Series, list]]:
        """Starts playing each group of series. Yields it, its states, and its rows' results."""
        order, counts = np.argsort(series, kind="stable"), np.bincount(series)
        # Series of like lengths go together, so that there is little padding.
        present = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        short = np.sum(counts[present] <= _SHORT[1]) >= _MANY
        lanes, length = _SHORT if short else _WIDE if 2 * len(self.slots) >= _WIDE[0] else _LONG
        starts = np.cumsum(counts) - counts
        padded = jax.tree.map(lambda x: np.r_[x, np.zeros_like(x[:1])], rows)
        padded.value[-1:] = np.nan
        fresh = programs.on_device(_fresh(self.setup, lanes)) if len(self.owners) or short else None
        for first in range(0, len(present), lanes):
            group, results = np.resize(present[first : first + lanes], lanes), []
            slots = self.slots[group]
            states = fresh if fresh and not slots.any() else _taken(self.states, slots)
            for done in range(0, counts[group].max(), length):
                steps = done + np.arange(length)
                places = order[np.minimum(starts[group, None] + steps, len(order) - 1)]
                places = np.where(steps < counts[group, None], places, len(series))
                states, found = programs.play(self.setup, states, _taken(padded, places))
                results.append((places, found))
            yield group, states, results

    def _given_slots(self, series: np.ndarray, rows: int) -> np.ndarray:
        """Gives places for their states to the longest of `series`, as far as memory allows."""
        size = sum(leaf[0].nbytes for leaf in jax.tree.leaves(self.states))
        slots, used = self.slots.copy(), self.slots.max(initial=0)
        room = max((_FREE_BYTES + _BYTES_A_ROW * (self.rows + rows)) // size - used, 0)
        counts = np.bincount(series, minlength=len(slots)) * (slots == 0)
        chosen = np.argsort(counts, kind="stable")[::-1][: min(room, np.count_nonzero(counts))]
        slots[chosen] = used + 1 + np.arange(len(chosen))
        return slots

    def _store(self, slots: np.ndarray, learned: list[Any]) -> None:
        def roomy(old: np.ndarray) -> np.ndarray:
            # The room to spare takes no memory until it is written.
            new = np.empty((2 * slots.max(), *old.shape[1:]), old.dtype)
            new[: len(old)] = old
            return new

        if slots.max() >= len(self.states.smoothers.count):
            self.states = jax.tree.map(roomy, self.used())
        self.slots = slots
        while learned:
            group, figures, states = learned.pop()
            for own, new in zip(self.figures, figures, strict=True):
                own[group] = new
            keeps = slots[group] > 0
            for own, new in zip(*map(jax.tree.leaves, (self.states, states)), strict=False):
                own[slots[group][keeps]] = np.asarray(new)[keeps]


def _fresh(setup: Setup, count: int) -> Series:
    return jax.tree.map(lambda x: np.repeat(x[None], count, 0), programs.fresh(setup))


def _taken(tree: Any, index: Any) -> Any:
    return jax.tree.map(operator.itemgetter(index), tree)


def _joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
