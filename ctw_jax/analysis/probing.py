"""Asks a model what it would predict if one feature of a real row had another real value."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ctw_jax._xla import loops
from ctw_jax.models import codes
from ctw_jax.models.model import LONGEST_MEMORY
from ctw_jax.models.rule import row as rule
from ctw_jax.models.rule import sample
from ctw_jax.models.rule.cells import Cells
from ctw_jax.models.rule.counts import Count
from ctw_jax.models.rule.targets import Number
from ctw_jax.models.rule.terms import labels
from ctw_jax.models.rule.terms.words import Entries
from ctw_jax.models.state import ModelState

_PROBES = 16_000  # All features together get about this many pairs of rows,
_PAIRS = 16, 1000  # and each gets from so many to so many.
_DRAWS = 50_000  # The pairs are the first that differ among this many, so a rare flag gets its own.
_TINY = 1e-30


class Effect(NamedTuple):
    """What a label does: the place of its column, its code, and how far it moves each output."""

    feature: int
    code: int | None
    moves: np.ndarray
    share: float


class Probe:
    """A state, and the rows of its sample as the programs take them."""

    def __init__(self, state: ModelState) -> None:
        self.state, self.layout = jax.device_put(state), state.layout
        self.parts = jax.device_get(state).parts()
        self.count = int(np.clip(_PROBES // max(self.layout.features, 1), *_PAIRS))
        self.values, self.codes = sample.rows(self.parts.sample, self.layout.numbers)
        self.rows, self.donors = np.random.default_rng(0).integers(
            max(len(self.values), 1), size=(2, _DRAWS)
        )

    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the importances `[features]`, and the slopes `[outputs, features]`."""
        layout = self.layout
        importances = np.zeros(layout.features)
        slopes = np.zeros((layout.target.outputs, layout.features))
        slopes[:, list(layout.categorical)] = np.nan
        if not len(self.values):
            return importances, slopes
        for k, place in enumerate(layout.numeric):
            importances[place], slopes[:, place] = self._number(k)
        for k, place in enumerate(layout.categorical):
            importances[place] = self._label(k)
        return importances, slopes

    def labels(self, count: int) -> list[Effect]:
        """Returns the labels with the largest effects over all their rows."""
        if "labels" not in self.parts.terms or not len(self.values):
            return []
        target = self.layout.target
        cells = Cells.of(self.parts.terms["labels"].table)
        _, terms = labels.contents(cells, target.learned_outputs)
        sizes = cells.rows * np.abs(terms[:, : target.outputs]).max(axis=1)
        rows = self.rows[: self.count]
        usual = self._fits(self.values[rows], self.codes[rows]).mean(axis=0)
        found = []
        for cell in np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]:
            column, limbs = int(cells.key[cell, -1]) - 1, cells.key[cell, :-1]
            relabelled = self.codes[rows]
            relabelled[:, column] = limbs
            moves = self._fits(self.values[rows], relabelled).mean(axis=0) - usual
            share = min(float(cells.rows[cell] / self.parts.clock.rows), 1)
            found.append(Effect(self.layout.categorical[column], codes.joined(limbs), moves, share))
        return sorted(found, key=lambda effect: -effect.share * np.abs(effect.moves).max())

    def words(self, count: int) -> list[Effect]:
        """Returns the sparse features that explain most, and what each does by itself."""
        if "words" not in self.parts.terms or not len(self.values):
            return []
        entries = Entries.of(self.parts.terms["words"].table)
        shares = np.minimum(entries.rows / self.parts.clock.rows, 1)
        sizes = shares * (1 - shares) * (entries.size * np.abs(entries.slopes).max(axis=1)) ** 2
        rows = self.rows[: self.count]
        usual = self._fits(self.values[rows], self.codes[rows]).mean(axis=0)
        found = []
        for place in np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]:
            fits = self._fits(self.values[rows], self.codes[rows], (place, entries.size[place]))
            found.append(Effect(0, int(place) - 1, fits.mean(axis=0) - usual, float(shares[place])))
        return found

    def pairs(self) -> float:
        """Returns how far the gate of the pairs of labels is open."""
        return float(self.parts.terms["pairs"].gate) if "pairs" in self.parts.terms else 0.0

    def _number(self, k: int) -> tuple[float, np.ndarray | float]:
        """The slope is the median one, so that neither a slip nor a step decides it."""
        first = k * self.layout.target.views
        views = slice(first, first + self.layout.target.views)
        rows, donors, share = self._pairs(self.values[:, first : first + 1])
        if not share:
            return 0.0, 0.0
        values = self.values[rows]
        values[:, views] = self.values[donors, views]
        before = self._fits(self.values[rows], self.codes[rows])
        after = self._fits(values, self.codes[rows])
        rises = self._unlinked(after) - self._unlinked(before)
        runs = values[:, first].astype(float) - self.values[rows, first]
        return share * _distance(before, after), np.median(rises / runs[:, None], axis=0)

    def _label(self, k: int) -> float:
        rows, donors, share = self._pairs(self.codes[:, k])
        if not share:
            return 0.0
        relabelled = self.codes[rows]
        relabelled[:, k] = self.codes[donors, k]
        before = self._fits(self.values[rows], self.codes[rows])
        return share * _distance(before, self._fits(self.values[rows], relabelled))

    def _pairs(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Returns rows, others that differ from them in `column`, and how often two rows differ."""
        differ = (column[self.rows] != column[self.donors]).any(axis=1)
        chosen = np.resize(np.flatnonzero(differ), self.count)
        return self.rows[chosen], self.donors[chosen], float(differ.mean())

    def _fits(self, values: np.ndarray, limbs: np.ndarray, word: tuple = (0, 0)) -> np.ndarray:
        """`word` is the place and the value of one sparse feature that all the rows have."""
        width = self.layout.row_width + 2 * self.layout.sparse
        flat = np.zeros((len(values), width), values.dtype)
        row = self.layout.row(flat)
        row.numbers[:] = self.parts.columns.origin.reading
        row.numbers[:, 1] += values
        row.codes[:], row.weight[:], row.memory[:] = limbs, 1, LONGEST_MEMORY
        row.sparse[:] = np.array(word)[:, None]
        fits = np.asarray(_fits(self.state, flat), float)
        if isinstance(self.layout.target, Count):
            return np.asarray(self.parts.gauge.mean(fits), float)
        return fits

    def _unlinked(self, fits: np.ndarray) -> np.ndarray:
        """Turns probabilities into logits, and the means of counts into their logs."""
        if isinstance(self.layout.target, Number):
            return fits
        logs = np.log(fits + _TINY)
        if isinstance(self.layout.target, Count):
            return logs
        if fits.shape[1] == 1:
            return logs - np.log(1 - fits + _TINY)
        return logs - logs.mean(axis=1, keepdims=True)


def _distance(before: np.ndarray, after: np.ndarray) -> float:
    # Among several outputs, what one class loses another gains, so it would count twice.
    return np.abs(after - before).sum(axis=1).mean() / min(before.shape[1], 2)


@jax.jit
def _fits(state: ModelState, rows: Array) -> Array:
    """What the model predicts without its carry, which knows no features."""
    layout, parts = state.layout, state.parts()

    def step(nothing: None, flat: Array) -> tuple[None, Array]:
        return None, rule.guess(layout, parts, layout.row(flat)).fit

    return loops.scan(step, None, rows)[1]
