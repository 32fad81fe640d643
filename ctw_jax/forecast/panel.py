"""Keeps the states of all the series of a table, and plays their rows under `vmap`.

The states are NumPy arrays with the series along the first axis. Rows are played in blocks of one
shape, padded with rows that have no target, so that one compiled program serves any table.
"""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax.forecast import programs
from ctw_jax.forecast.model.setup import Row, Setup
from ctw_jax.forecast.model.smoothers import Smoothers
from ctw_jax.forecast.model.stages import Series

# A block is this many series and this many rows of each. A few series go one at a time.
_WIDE, _LONG = (32, 32), (1, 512)


@dataclasses.dataclass
class Panel:
    """The states of `count` series. The arrays may have room for more."""

    setup: Setup
    states: Series
    count: int

    @classmethod
    def start(cls, setup: Setup, count: int) -> "Panel":
        """Makes the states of series that have had no rows."""
        return cls(
            setup,
            jax.tree.map(lambda x: np.repeat(x[None], count, 0), programs.fresh(setup)),
            count,
        )

    def used(self) -> Series:
        """Returns the states without the room to spare."""
        return jax.tree.map(lambda x: x[: self.count], self.states)

    def one(self, series: int) -> Series:
        """Returns the state of one series."""
        return jax.tree.map(operator.itemgetter(series), self.states)

    def grown(self, count: int) -> "Panel":
        """Returns a panel of `count` series. Its room doubles, so that growing costs little."""
        states, room = self.states, len(self.states.smoothers.count)
        if count > room:
            more = Panel.start(self.setup, max(count, 2 * room) - room).states
            states = jax.tree.map(lambda *both: np.concatenate(both), states, more)
        return Panel(self.setup, states, count)

    def with_outputs(self, setup: Setup) -> "Panel":
        """Returns the panel for other levels or another horizon. What those need starts afresh."""
        if setup == self.setup:
            return self
        fresh, states = Panel.start(setup, self.count).states, self.used()
        if setup.levels != self.setup.levels:
            states = states.replace(bands=fresh.bands)
        if setup.horizon != self.setup.horizon:
            states = states.replace(record=fresh.record)
        return Panel(setup, states, self.count)

    def respaced(self, setup: Setup, clocks: np.ndarray) -> "Panel":
        """Returns the panel for another spacing. What counts steps starts from the last value.

        Args:
          setup: the setup with the seasons of the new spacing.
          clocks: the tick of each series' last value in that spacing.
        """
        fresh, old = Panel.start(setup, self.count).states, self.used()
        with jax.enable_x64():
            smoothers = _seeded(fresh.smoothers, old.regression.target.latest[:, 0], clocks * 1.0)
        smoothers = jax.tree.map(np.array, smoothers)
        states = old.replace(
            smoothers=smoothers.replace(least=np.minimum(smoothers.least, old.smoothers.least)),
            covariates=old.covariates and old.covariates.replace(cycles=fresh.covariates.cycles),  # type: ignore[union-attr]
            ladder=fresh.ladder,
            record=fresh.record,
        )
        return Panel(setup, states, self.count)

    def play(self, series: np.ndarray, rows: Row) -> np.ndarray:
        """Plays each row in its `series`, in order, and returns what `programs.outputs` gives.

        The states change only once all the rows are played, and not at all if none has a target.
        """
        lanes, length = _WIDE if 2 * self.count >= _WIDE[0] else _LONG
        order, counts = np.argsort(series, kind="stable"), np.bincount(series)
        starts = np.cumsum(counts) - counts
        # Series of like lengths go together, so that there is little padding.
        present = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        padded = jax.tree.map(lambda x: np.concatenate([x, np.zeros_like(x[:1])]), rows)
        padded.value[-1] = np.nan
        outputs, learned = np.empty((len(series) + 1, 2 + 2 * len(self.setup.levels))), []
        learns = not np.isnan(rows.value).all()
        started = []  # The host prepares the next block while the device plays this one.
        for first in range(0, len(present), lanes):
            group = np.resize(present[first : first + lanes], lanes)
            states = jax.tree.map(operator.itemgetter(group), self.states)
            for done in range(0, counts[group].max(), length):
                steps = done + np.arange(length)
                places = order[np.minimum(starts[group, None] + steps, len(order) - 1)]
                places = np.where(steps < counts[group, None], places, len(series))
                block = jax.tree.map(operator.itemgetter(places), padded)
                states, results = programs.play(self.setup, states, block)
                started.append((places, results))
            if learns:
                learned.append((group, states))
        for places, results in started:
            outputs[places] = programs.outputs(results)
        for group, states in learned:
            for own, new in zip(*map(jax.tree.leaves, (self.states, states)), strict=True):
                own[group] = new
        return outputs[:-1]


@jax.jit
@jax.vmap
def _seeded(smoothers: Smoothers, value: Array, clock: Array) -> Smoothers:
    bins, known = [cycle.get(clock) for cycle in smoothers.cycles], ~jnp.isnan(value)
    return smoothers.learn(jnp.where(known, value, 0), jnp.ones(()), clock, bins, known)[0]
