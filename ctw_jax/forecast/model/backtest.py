"""How wrong the forecasts have been at each horizon.

After each row, the model notes what it forecasts for some steps ahead. Each note waits in a ring
until its time comes, and is then compared with the truth.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax._xla.logarithm import log
from ctw_jax._xla.rows import read_rows_now, write_rows
from ctw_jax.forecast.model.running import TINY, Cycle, recent_rate
from ctw_jax.tables.time import Season

RUNGS = 2 ** np.arange(7)  # The errors are kept at these horizons, and interpolated between them.
_MEMORY = 500  # The errors of about this many rows count at most.
_MOST_SURPRISE = 6.0  # After a constant start, an error can be any multiple of the expected size.
_PRIOR = 1.5  # A guess from the rung below counts as this many independent errors.
_GROWTH = np.sqrt(2)  # That guess is this much larger, as the errors of a random walk are.


class Ring(Frozen):
    """Notes `[steps, width]` from the last few steps. Column 0 has the age of each."""

    notes: Array

    @classmethod
    def start(cls, steps: int, width: int) -> "Ring":
        """Makes a ring with no notes."""
        return cls(jnp.full((steps, 1 + width), np.nan))

    def due(self, age: Array, steps: np.ndarray) -> Array:
        """Returns the notes `[k, width]` made some `steps` `[k]` ago, or NaN where none was."""
        notes = read_rows_now(self.notes, self._places(age - steps))
        return jnp.where(notes[:, :1] == (age - steps)[:, None], notes[:, 1:], np.nan)

    def put(self, age: Array, note: Array, where: Array) -> "Ring":
        """Returns the ring with a new note, if `where`."""
        place = self._places(age[None])
        row = jnp.where(
            where, jnp.concatenate([age[None], note])[None], read_rows_now(self.notes, place)
        )
        return Ring(write_rows(self.notes, place, row))

    def _places(self, ages: Array) -> Array:
        return (ages % len(self.notes)).astype(jnp.int32)


class Ladder(Frozen):
    """The size of the errors at each of the `RUNGS`.

    Attributes:
      ring: the forecast and the expected size of its error, for each rung.
      errors: the recent mean absolute error at each rung.
      counts: how many errors each rung has had.
    """

    ring: Ring
    errors: Array
    counts: Array

    @classmethod
    def start(cls) -> "Ladder":
        """Returns the state before the first row."""
        zeros = jnp.zeros(len(RUNGS))
        return cls(Ring.start(RUNGS[-1], 2 * len(RUNGS)), zeros, zeros)

    def sizes(self, step: Array) -> Array:
        """Returns the expected error at each rung, given the typical `step` of the series."""
        found, below = [], step / _GROWTH
        evidence = self.counts / np.sqrt(RUNGS)  # Forecasts that overlap have like errors.
        for k in range(len(RUNGS)):
            size = (evidence[k] * self.errors[k] + _PRIOR * _GROWTH * below) / (
                evidence[k] + _PRIOR
            )
            found.append(below := size)
        # The sizes must not fall. A running maximum alone would turn their noise into a bias.
        sizes, earlier = jnp.stack(found)[None], np.tri(len(RUNGS), dtype=bool)
        most_before = jnp.where(earlier, sizes, 0).max(axis=1)
        return (most_before + jnp.where(earlier.T, sizes, np.inf).min(axis=1)) / 2

    def at(self, gap: Array, step: Array) -> tuple[Array, Array]:
        """Returns the expected error `gap` steps ahead, and the evidence that it rests on."""
        rung = log(jnp.maximum(gap, 1)) / np.log(2)
        weights = jnp.maximum(
            1 - jnp.abs(jnp.minimum(rung, len(RUNGS) - 1) - np.arange(len(RUNGS))), 0
        )
        sizes = self.sizes(step)
        # Beyond the last rung, the errors grow on as they did up to it.
        growth = jnp.clip(sizes[-1] / jnp.maximum(sizes[-2], TINY), 1, 2)
        beyond = jnp.exp(log(growth) * jnp.maximum(rung - (len(RUNGS) - 1), 0))
        return jnp.sum(weights * sizes) * beyond, jnp.sum(weights * self.counts / np.sqrt(RUNGS))

    def score(self, value: Array, age: Array, where: Array) -> tuple["Ladder", Array]:
        """Compares the notes that are due with `value`, if `where`.

        Returns:
          The next state, and in some rows one error over its expected size, and else NaN. Those
          errors take the rungs in turn, and no two of their forecasts overlap in time.
        """
        notes = self.ring.due(age, RUNGS)
        own = np.eye(len(RUNGS), dtype=bool)
        forecasts, sizes = (jnp.where(own, half, 0).sum(axis=1) for half in jnp.split(notes, 2, 1))
        errors = value - forecasts
        scored = where & ~jnp.isnan(errors)
        means = self.errors + recent_rate(self.counts, _MEMORY) * (jnp.abs(errors) - self.errors)
        means, counts = select(scored, (means, self.counts + 1), (self.errors, self.counts))
        turn = scored & (sizes > 0) & (age % RUNGS.sum() == np.cumsum(RUNGS) % RUNGS.sum())
        probe = jnp.where(turn.any(), jnp.where(turn, errors / sizes, 0).sum(), np.nan)
        return Ladder(self.ring, means, counts), jnp.clip(probe, -_MOST_SURPRISE, _MOST_SURPRISE)

    def note(self, age: Array, forecasts: Array, step: Array, where: Array) -> "Ladder":
        """Returns the state with the forecasts for each rung noted, if `where`."""
        return self.replace(
            ring=self.ring.put(age, jnp.concatenate([forecasts, self.sizes(step)]), where)
        )


class Record(Frozen):
    """The errors at one horizon of the forecast, of the last value, and of the last season's.

    Attributes:
      ring: the three forecasts, from each of the last `horizon` steps.
      last_season: the last value in each bin of the first season, if there is one.
      totals: the sum of the absolute errors of each, over the rows for which all were made.
      count: the number of those rows.
    """

    ring: Ring
    last_season: Cycle | None
    totals: Array
    count: Array

    @classmethod
    def start(cls, horizon: int, seasons: tuple[Season, ...]) -> "Record":
        """Returns the state before the first row."""
        cycle = Cycle.start(seasons[0], ()) if seasons else None
        cycle = cycle and cycle.replace(shapes=cycle.shapes + np.nan)
        return cls(Ring.start(horizon, 3), cycle, jnp.zeros(3), jnp.zeros(()))

    def step(
        self, value: Array, effect: Array, age: Array, clock: Array, forecast: Array, where: Array
    ) -> "Record":
        """Scores the note that is due, plus this `effect`, and notes `forecast`, if `where`."""
        horizon, cycle, seasonal = len(self.ring.notes), self.last_season, value
        due = self.ring.due(age, np.array([horizon]))[0] + effect * np.array([1.0, 0.0, 0.0])
        errors = jnp.abs(due - value)
        scored = where & ~jnp.isnan(errors[0])
        if cycle:
            old, visits = cycle.get(clock)
            cycle = cycle.put(clock, jnp.where(where, value, old), visits)
            seasonal = cycle.at((clock + horizon)[None])[0]
        note = jnp.stack([forecast, value, jnp.where(jnp.isnan(seasonal), value, seasonal)])
        # Before the first season is over, there is no last season to compare with.
        notes = where & (age > (cycle.season.period if cycle else 0))
        totals = self.totals + jnp.where(scored, errors, 0)
        return Record(self.ring.put(age, note, notes), cycle, totals, self.count + scored)
