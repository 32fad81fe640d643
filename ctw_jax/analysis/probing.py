"""Asks a model what it would predict if one feature of a real row had another real value."""

from typing import NamedTuple

import jax
import numpy as np

from ctw_jax.models import codes
from ctw_jax.models.model import LONGEST_MEMORY
from ctw_jax.models.rule.cells import Cells
from ctw_jax.models.rule.sample import GAP
from ctw_jax.models.rule.terms import categories
from ctw_jax.models.rule.terms.words import Entries
from ctw_jax.models.running import chunks, readings
from ctw_jax.models.state import ModelState

_PROBES = 16_000  # All features together get about this many pairs of rows,
_PAIRS = 16, 1000  # and each gets from so many to so many.
_DRAWS = 50_000  # The pairs are the first that differ among this many, so a rare flag gets its own.


class Effect(NamedTuple):
    """What a category does: the place of its column, its code, and how far it moves each output."""

    feature: int
    code: int | None
    moves: np.ndarray
    share: float


class Probe:
    """A state, and the rows of its sample as the programs take them."""

    def __init__(self, state: ModelState) -> None:
        self.state, self.layout = state, state.layout
        self.parts = jax.device_get(state.parts())
        self.sparse_numbers = 2 * readings.sparse_width(1) * state.layout.sparse
        self.count = int(np.clip(_PROBES // max(self.layout.features, 1), *_PAIRS))
        self.values, self.codes = self.parts.sample.rows(self.layout.room)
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
            importances[place] = self._category(k)
        return importances, slopes

    def categories(self, count: int) -> list[Effect]:
        """Returns the categories with the largest effects over all their rows."""
        if "categories" not in self.parts.terms or not len(self.values):
            return []
        target = self.layout.room.target
        cells = Cells.of(self.parts.terms["categories"].table)
        _, terms = categories.contents(cells, target.learned_outputs)
        sizes = cells.rows * np.abs(terms[:, : target.outputs]).max(axis=1)
        rows = self.rows[: self.count]
        usual = self._means(self._fits(self.values[rows], self.codes[rows])).mean(axis=0)
        found = []
        for cell in np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]:
            column, limbs = int(cells.key[cell, -1]) - 1, cells.key[cell, :-1]
            recoded = self.codes[rows]
            recoded[:, column] = limbs
            moves = self._means(self._fits(self.values[rows], recoded)).mean(axis=0) - usual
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
        usual = self._means(self._fits(self.values[rows], self.codes[rows])).mean(axis=0)
        found = []
        for place in np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]:
            fits = self._fits(self.values[rows], self.codes[rows], (place, entries.size[place]))
            moves = self._means(fits).mean(axis=0) - usual
            found.append(Effect(0, int(place) - 1, moves, float(shares[place])))
        return found

    def pairs(self) -> float:
        """Returns how far the gate of the pairs of categories is open."""
        return float(self.parts.terms["pairs"].gate) if "pairs" in self.parts.terms else 0.0

    def _number(self, k: int) -> tuple[float, np.ndarray | float]:
        """The slope is the median one, so that neither an outlier nor a step decides it."""
        first = k * self.layout.target.views
        views = slice(first, first + self.layout.target.views)
        rows, donors, share = self._pairs(self.values[:, first : first + 1])
        if not share:
            return 0.0, 0.0
        values = self.values[rows]
        values[:, views] = self.values[donors, views]
        before = self._fits(self.values[rows], self.codes[rows])
        after = self._fits(values, self.codes[rows])
        rises = self.layout.target.unlinked(after) - self.layout.target.unlinked(before)
        runs = values[:, first].astype(float) - self.values[rows, first]
        slopes = (rises / runs[:, None])[np.abs(runs) < GAP / 2]
        return share * self._distance(before, after), np.median(slopes, 0) if len(slopes) else 0.0

    def _category(self, k: int) -> float:
        rows, donors, share = self._pairs(self.codes[:, k])
        if not share:
            return 0.0
        recoded = self.codes[rows]
        recoded[:, k] = self.codes[donors, k]
        before = self._fits(self.values[rows], self.codes[rows])
        return share * self._distance(before, self._fits(self.values[rows], recoded))

    def _pairs(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Returns rows, others that differ from them in `column`, and how often two rows differ."""
        differ = (column[self.rows] != column[self.donors]).any(axis=1)
        chosen = np.resize(np.flatnonzero(differ), self.count)
        return self.rows[chosen], self.donors[chosen], float(differ.mean())

    def _fits(self, values: np.ndarray, limbs: np.ndarray, word: tuple = (0, 0)) -> np.ndarray:
        """Returns the fits without the autoregression, which knows no features.

        `word` is the place and the value of one sparse feature that all the rows have.
        """
        room = self.layout.room
        flat = np.zeros((len(values), room.row_width + self.sparse_numbers), values.dtype)
        row = room.row(flat)
        row.numbers[:] = self.parts.columns.origin.reading
        row.numbers[:, 1] += np.where(values == GAP, 0, values)
        row.numbers[:, 0][values == GAP] = np.nan
        row.codes[:], row.weight[:], row.memory[:] = limbs, 1, LONGEST_MEMORY
        row.sparse[..., :1] = np.array(word)[:, None]
        return np.asarray(chunks.predict(self.state, flat).fit, float)

    def _means(self, fits: np.ndarray) -> np.ndarray:
        return self.layout.target.means(self.parts.gauge, fits)

    def _distance(self, before: np.ndarray, after: np.ndarray) -> float:
        moves = np.abs(self._means(after) - self._means(before))
        # Among several outputs, what one class loses another gains, so it would count twice.
        return moves.sum(axis=1).mean() / min(before.shape[1], 2)
