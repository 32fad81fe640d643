"""What a day of the month, a day of the year or a rare flag adds to the smoothers' forecast.

A season is too smooth for a payday or a holiday. So each kind of day is side information for what
the smoothers leave, and context-tree weighting decides how far to trust it. A kind has a tree with
three levels. Its root says that no day of this kind matters, a day's node says that this day does
not, and the leaf below that says that the day adds the mean of its past errors.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax._numerics.sums import CompensatedSum
from ctw_jax._xla.rows import read_rows_now, write_rows
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.learners.ctw import Nodes

# So many days are counted from a month's start, back from its end, and in a year of 12 times 31.
DAYS = 31, 7, 372
_DAY_PRIOR = 5.0  # These are the log odds at first that one day does not matter.
_MOST_EVIDENCE = 10.0  # One row moves log odds by at most this much, so one visit proves nothing.
_MOST_ODDS = 30.0  # Log odds stop here, so that they can still turn.
_VISITS = 8  # A day's mean covers about this many visits.
_FAINT = 0.05  # A mean that has less weight than this adds nothing, so ordinary days stay exact.


class Guesses(Frozen):
    """The errors `[levels, kinds]` that the nodes on a row's paths expect, in typical errors."""

    values: Array

    def bets(self) -> Array:
        return self.values

    def ratios(self, error: Array) -> Array:
        """Returns the likelihood of `error` under each guess, over that under a guess of 0."""
        evidence = jnp.abs(error)[None] - jnp.abs(error[None] - self.values)
        return jnp.exp(jnp.clip(evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE))

    def add(self, error: Array, memory: None) -> "Guesses":
        """The means are kept in the target's units, so `Almanac` updates them."""
        return self


class Almanac(Frozen):
    """What has been learned of each kind of day.

    Attributes:
      days: for each day of each kind, its visits, the mean of its errors, and its log beta less the
        prior. A kind's first row is for the rows that have no day of that kind.
      log_betas: that of each kind's root.
      last: the places of the last row's days.
    """

    days: Array
    log_betas: Array
    last: Array

    @classmethod
    def start(cls, sizes: tuple[int, ...]) -> "Almanac":
        """Returns the state before the first row, for kinds that have so many days."""
        kinds = len(sizes)
        return cls(jnp.zeros((sum(sizes) + kinds, 3)), jnp.zeros(kinds), jnp.zeros(kinds))

    def look_up(self, sizes: tuple[int, ...], days: Array) -> "Entries":
        """Finds a row's `days`, one of each kind. A day that is out of range is none."""
        counts = np.array(sizes)
        is_known = (days >= 0) & (days < counts)
        spares = np.cumsum(counts + 1) - (counts + 1)
        places = (spares + jnp.where(is_known, days + 1, 0)).astype(jnp.int32)
        visits, means, log_betas = read_rows_now(self.days, places).T
        levels = jnp.stack([self.log_betas, log_betas + _DAY_PRIOR, jnp.zeros_like(means)])
        return Entries(places, is_known, visits, means, levels)

    def learn(
        self, entries: "Entries", error: Array, typical: Array, where: Array
    ) -> tuple["Almanac", Array]:
        """Takes in the smoothers' `error`, if `where`. Each kind learns what the others leave.

        A flag that lasts for several rows is one visit, and only its first row teaches. Else a step
        in the level during a spell of rain would soon be put down to the rain.

        Returns:
          The next state, and the part of the error that the row's days explain in hindsight. That
          is what the smoothers must not see, or they would take a peak for a level when it comes
          for the second time.
        """
        effects = entries.effects()
        errors = error - (effects.sum() - effects)
        unit = jnp.where(typical > 0, typical, np.inf)
        nodes, _ = entries.nodes(unit).settle(errors / unit)
        log_betas = jnp.clip(nodes.log_betas.value, -_MOST_ODDS, _MOST_ODDS)
        is_visit = entries.is_known & (entries.places != self.last.astype(jnp.int32))
        log_betas = jnp.where(is_visit[None], log_betas, entries.log_betas)
        roots, own, _ = log_betas
        explained = entries.replace(log_betas=log_betas).effects().sum()

        means = entries.means + (errors - entries.means) / jnp.minimum(entries.visits + 1, _VISITS)
        new = entries.visits + 1, means, own, roots
        old = entries.visits, entries.means, entries.log_betas[1], self.log_betas
        visits, means, own, roots = select(where & is_visit, new, old)
        rows = jnp.stack([visits, means, own - _DAY_PRIOR], axis=1)
        last = jnp.where(where, entries.places.astype(self.last.dtype), self.last)
        return Almanac(write_rows(self.days, entries.places, rows), roots, last), explained


class Entries(Frozen):
    """What the almanac has for one row. Each array has the kinds along its last axis.

    Attributes:
      places: those of the row's days in the table.
      is_known: whether the row has a day of that kind.
      visits: how often each has come.
      means: the mean of its errors.
      log_betas: those of the three nodes on each path.
    """

    places: Array
    is_known: Array
    visits: Array
    means: Array
    log_betas: Array

    def nodes(self, unit: Array | float) -> Nodes:
        """Returns the paths, with their guesses in this `unit`."""
        guesses = Guesses(np.array([[0.0], [0.0], [1.0]]) * self.means[None] / unit)
        return Nodes(guesses, CompensatedSum(self.log_betas, None), TreeShape((1, 1)))

    def effects(self) -> Array:
        """Returns what each kind adds."""
        bets = self.nodes(1.0).bet()
        return jnp.where(jnp.abs(bets) > _FAINT * jnp.abs(self.means), bets, 0)
