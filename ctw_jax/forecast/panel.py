"""Keeps what all the series of a table have learned, and plays their rows.

Rows are played in blocks of one shape, padded with rows that have no target, so that one compiled
program serves any table.

A state is as large as thousands of rows. So that a checkpoint follows the size of the table, a
series keeps its rows, and lets them go only once the table has enough rows to pay for its state.
Until then a state in memory only saves playing the rows again, which gives the same results.
"""

import dataclasses
import itertools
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
_FREE_BYTES, _BYTES_A_ROW = 2**27, 512  # This much memory may go to states,
_FREE_SAVED_BYTES, _SAVED_BYTES_A_ROW = 2**20, 32  # and this much of a checkpoint.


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
      slots: the place of each series' state, which is 0 if it has only its rows.
      figures: each series' figures.
      kept: all the rows of each series that keeps them, in order.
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

    def compact(self) -> "Panel":
        """Returns a copy without the states that the kept rows would give again."""
        stays = np.setdiff1d(np.flatnonzero(self.slots), self.owners)
        slots = np.zeros_like(self.slots)
        slots[stays] = 1 + np.arange(len(stays))
        states = _taken(self.states, np.r_[0, self.slots[stays]])
        figures = jax.tree.map(np.copy, self.figures)
        return dataclasses.replace(self, states=states, slots=slots, figures=figures)

    @property
    def unplayed(self) -> np.ndarray:
        """Marks the kept rows whose series has no state."""
        return self.slots[self.owners] == 0

    def totals(self) -> Figures:
        """Returns the sums of the figures. `with_zeros` is positive if any value has been 0."""
        sums = Figures(*(own.sum(axis=0) for own in self.figures))
        return sums._replace(with_zeros=sums.with_zeros[0])

    def one(self, series: int) -> Series:
        """Returns the state of one series."""
        mine = self.unplayed & (self.owners == series)
        state = _taken(self.states, self.slots[series])
        for _, states, _ in self._blocks(self.owners[mine], _taken(self.kept, mine)):
            state = jax.tree.map(lambda x: _from_lanes(x, series), states)
        return state

    def grown(self, count: int) -> "Panel":
        """Returns a panel of `count` series."""

        def padded(x: np.ndarray) -> np.ndarray:
            return np.concatenate([x, np.zeros((count - len(x), *x.shape[1:]), x.dtype)])

        # Wide blocks round differently, so the kept rows would no longer give the same states.
        widens = _are_few(len(self.slots)) and not _are_few(count)
        panel = self.compact() if widens and self.slots.any() else self
        slots, figures = jax.tree.map(padded, (panel.slots, panel.figures))
        return dataclasses.replace(panel, slots=slots, figures=figures)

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
        panel = self.compact()
        # A kept row's tick is of the old spacing, and only the last row's new tick is known.
        several = np.bincount(panel.owners)[panel.owners] > 1
        panel._replace_with_states(several)
        ticks = np.zeros(panel.slots.max(initial=0) + 1)
        ticks[panel.slots] = clocks
        last = len(panel.owners) - 1 - np.unique(panel.owners[::-1], return_index=True)[1]
        owners: Any = panel.owners[last]
        kept = _taken(panel.kept, last).replace(gap=0.0 * owners + 1, clock=1.0 * clocks[owners])
        states = programs.respaced(setup, panel.used(), ticks)
        return dataclasses.replace(panel, setup=setup, states=states, kept=kept, owners=owners)

    def play(self, series: np.ndarray, rows: Row, learns: bool = True) -> np.ndarray:
        """Plays each row in its `series`, in order, and returns what `programs.outputs` gives.

        The panel changes only once all the rows are played, and only if it `learns`.
        """
        count, again = int(np.sum(~np.isnan(rows.value))), self.unplayed
        again &= np.isin(self.owners, series)
        to_keep = _taken((series, rows), ~np.isnan(rows.value) & self._keep_rows()[series])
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
            self.owners, self.kept = _joined((self.owners, self.kept), to_keep)
            self.rows += count
            self._let_rows_go()
        return outputs[again.sum() : -1]

    @property
    def _state_bytes(self) -> int:
        return sum(leaf[0].nbytes for leaf in jax.tree.leaves(self.states))

    def _keep_rows(self) -> np.ndarray:
        """Marks the series that keep their rows, among them those that have had none."""
        return (self.slots == 0) | (np.bincount(self.owners, minlength=len(self.slots)) > 0)

    def _let_rows_go(self) -> None:
        """Drops the rows of the longest series, as far as a checkpoint has room for states."""
        allowed = (_FREE_SAVED_BYTES + _SAVED_BYTES_A_ROW * self.rows) // self._state_bytes
        room = max(allowed, 1) - int(np.sum(~self._keep_rows()))
        if len(chosen := _longest(self.owners[~self.unplayed], room)):
            self._drop_rows(np.isin(self.owners, chosen))

    def _replace_with_states(self, marked: np.ndarray) -> None:
        """Plays the `marked` kept rows into states, as far as memory allows, and drops them."""
        series, rows = _taken((self.owners, self.kept), marked)
        slots = self._given_slots(series, 0)
        fits = slots[series] > 0
        blocks = self._blocks(series[fits], _taken(rows, fits))
        self._store(slots, [(group, Figures.of(states), states) for group, states, _ in blocks])
        self._drop_rows(~self.unplayed)

    def _drop_rows(self, marked: np.ndarray) -> None:
        self.owners, self.kept = _taken((self.owners, self.kept), ~marked)

    def _blocks(self, series: np.ndarray, rows: Row) -> Iterator[tuple[np.ndarray, Series, list]]:
        """Starts playing each group of series. Yields it, its states, and its rows' results."""
        order, counts = np.argsort(series, kind="stable"), np.bincount(series)
        present = np.flatnonzero(counts)
        short = np.sum(counts[present] <= _SHORT[1]) >= _MANY
        lanes, length = _SHORT if short else _LONG if _are_few(len(self.slots)) else _WIDE
        starts = np.cumsum(counts) - counts
        padded = jax.tree.map(lambda x: np.r_[x, np.zeros_like(x[:1])], rows)
        padded.value[-1:] = np.nan
        fresh = programs.on_device(_fresh(self.setup, lanes)) if len(self.owners) or short else None
        for group in _groups(present, counts[present], lanes):
            slots, firsts, lengths = (
                _in_lanes(own[group], group, lanes) for own in (self.slots, starts, counts)
            )
            states = fresh if fresh and not slots.any() else _taken(self.states, slots)
            results = []
            for done in range(0, lengths.max(), length):
                steps = done + np.arange(length)
                places = order[np.minimum(firsts[:, None] + steps, len(order) - 1)]
                places = np.where(steps < lengths[:, None], places, len(series))
                states, found = programs.play(self.setup, states, _taken(padded, places))
                results.append((places, found))
            yield group, states, results

    def _given_slots(self, series: np.ndarray, rows: int) -> np.ndarray:
        """Gives places for their states to the longest of `series`, as far as memory allows."""
        slots, used = self.slots.copy(), self.slots.max(initial=0)
        allowed = (_FREE_BYTES + _BYTES_A_ROW * (self.rows + rows)) // self._state_bytes
        chosen = _longest(series[slots[series] == 0], allowed - used)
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
                own[group] = _from_lanes(new, group)
            keepers = group[slots[group] > 0]
            for own, new in zip(*map(jax.tree.leaves, (self.states, states)), strict=False):
                own[slots[keepers]] = _from_lanes(new, keepers)


def _are_few(series: int) -> bool:
    return 2 * series < _WIDE[0]


def _groups(series: np.ndarray, lengths: np.ndarray, lanes: int) -> list[np.ndarray]:
    """Divides `series` into blocks. Like lengths go together, so that there is little padding.

    The lanes of a block may round differently. So a series always has the lane of its number, and
    its rows give the same bits whenever they are played.
    """
    series = series[np.argsort(-lengths, kind="stable")]
    queues = [series[series % lanes == lane] for lane in range(lanes)]
    blocks = itertools.zip_longest(*queues, fillvalue=-1)
    return [block[block >= 0] for block in map(np.array, blocks)]


def _in_lanes(values: np.ndarray, group: np.ndarray, lanes: int) -> np.ndarray:
    """Puts the value of each series of a group in its lane. An empty lane has 0."""
    spread = np.zeros(lanes, values.dtype)
    spread[group % lanes] = values
    return spread


def _from_lanes(block: Any, series: Any) -> np.ndarray:
    return np.asarray(block)[series % len(block)]


def _longest(series: np.ndarray, most: int) -> np.ndarray:
    """Returns the series that occur most often, and at most `most` of them."""
    counts = np.bincount(series)
    return np.argsort(counts, kind="stable")[::-1][: np.clip(most, 0, np.count_nonzero(counts))]


def _fresh(setup: Setup, count: int) -> Series:
    return jax.tree.map(lambda x: np.repeat(x[None], count, 0), programs.fresh(setup))


def _taken(tree: Any, index: Any) -> Any:
    return jax.tree.map(operator.itemgetter(index), tree)


def _joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
