"""Turns a table's cells into the model's features, whose number never changes.

Pickled estimators name `Reader` by this module's path.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ctw_jax.estimators import categories, words
from ctw_jax.estimators.features import Features
from ctw_jax.estimators.kinds import FEATURES, Column, calendar, repeats_months

MOST_NAMES = 10_000  # The text of so many categories is kept for `explain`. The model needs none.
AS_A_WHOLE = ", as a whole"  # This ends the name of the category that a whole text makes.
MOST_WORDS = 50_000  # The text of so many words is kept too.


@dataclasses.dataclass(frozen=True)
class Reader:
    """How the columns of a table are read.

    Attributes:
      columns: each column.
      places: that of each feature, by its column's place and its role in `FEATURES`.
      texts: the text of the first categories that were learned from, by their codes.
      wordy: the places of the columns that are read as words, as well as as categories.
      undecided: those of the columns whose first batch was too short to show that they are not.
      vocabulary: the column and the text of the first words that were learned from, by index.
    """

    columns: tuple[Column, ...]
    places: dict[tuple[int, str], int]
    texts: dict[float, str]
    wordy: tuple[int, ...] = ()
    undecided: tuple[int, ...] = ()
    vocabulary: dict[int, tuple[int, str]] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(
        cells: Any,
        names: Sequence[str],
        declared: Collection[int],
        wordy: Collection[int] | None = (),
    ) -> "Reader":
        """Takes the kinds from the first `cells`.

        Args:
          cells: those cells.
          names: the name of each column.
          declared: the places of the columns that are categories, whatever their values are.
          wordy: those of the columns that are words. With None, the values tell.
        """

        def first(j: int) -> Column:
            if j in declared or j in (wordy or ()):
                return Column(names[j], "labels")
            if sparse.issparse(cells):
                return Column(names[j], "numbers")
            return Column(names[j]).settled(cells[:, j])

        columns = tuple(map(first, range(len(names))))
        roles = [(j, role) for j, column in enumerate(columns) for role in FEATURES[column.kind]]
        times = [j for j, column in enumerate(columns) if column.kind == "times"]
        roles += [(j, "month") for j in times if repeats_months(columns[j].values(cells[:, j]))]
        places = {role: place for place, role in enumerate(roles)}
        undecided = []
        if wordy is None:
            free = [j for j in range(len(names)) if j not in declared and (j, "label") in places]
            wordy = [j for j in free if columns[j].kind == "labels" and words.is_wordy(cells[:, j])]
            undecided = [j for j in free if j not in wordy and words.are_too_few(cells[:, j])]
        return Reader(columns, places, {}, tuple(sorted(wordy)), tuple(undecided))

    @property
    def has_words(self) -> bool:
        return bool(self.wordy)

    @property
    def names(self) -> list[str]:
        """The name of each feature. A column's main one has the name of the column."""

        def name(j: int, role: str) -> str:
            column = self.columns[j]
            if j in self.wordy:
                return column.name + AS_A_WHOLE
            is_main = role == FEATURES[column.kind][0]
            return column.name if is_main else f"{column.name}, {role}"

        return [name(j, role) for j, role in self.places]

    @property
    def categorical(self) -> list[int]:
        """The places of the features that are categories."""
        return [place for (_, role), place in self.places.items() if role == "label"]

    def spell(self, feature: int, code: int) -> int | str:
        """Returns the text of a category, or its code if that was not kept."""
        return self.texts.get(code, code)

    def spell_word(self, index: int, places: int) -> tuple[str, int | str]:
        """Returns the column and the text of the word whose index leaves this remainder."""
        for own, (j, text) in self.vocabulary.items():
            if own % places == index:
                return self.columns[j].name, text
        return " or ".join(self.columns[j].name for j in self.wordy), index

    def read(self, cells: Any) -> Features:
        """Returns the features."""
        return Features(self._read(cells)[1], self._words(cells)[0])

    def taught(self, cells: Any, y: np.ndarray) -> tuple["Reader", Features]:
        """Returns the reader that knows what these cells show, and their features."""
        reader, features, texts = self._read(cells)
        rows, vocabulary = self._words(cells)
        for j in self.undecided:
            words.warn_if_long(self.columns[j].name, texts.get(j, ()))
        new = [entry for entry in vocabulary.items() if entry[0] not in self.vocabulary]
        self.vocabulary.update(new[: MOST_WORDS - len(self.vocabulary)])
        if texts and len(self.texts) < MOST_NAMES:
            codes = features[:, [self.places[j, "label"] for j in texts]].ravel()
            spelled = np.column_stack(list(texts.values())).ravel()
            for place in np.sort(np.unique(codes, return_index=True)[1]):
                if spelled[place] and len(self.texts) < MOST_NAMES:
                    self.texts.setdefault(float(codes[place]), spelled[place])
        return reader, Features(features, rows)

    def _words(self, cells: Any) -> tuple[Any, dict[int, tuple[int, str]]]:
        if not self.wordy:
            return None, {}
        cells = cells.toarray() if sparse.issparse(cells) else cells
        return words.read({j: cells[:, j] for j in self.wordy})

    def _clock_times(self, column: Column, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        return column.clock_times(cells, values)

    def _spelled(self, column: Column, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each category's text for `explain`, and the text that gives it its code."""
        texts = categories.texts(column.name, cells)
        return texts, categories.of_any_type(cells, texts)

    @functools.cached_property
    def _plain(self) -> tuple[list[int], list[int]]:
        """The columns that can usually be read all at once, and the places of their features."""
        columns = enumerate(self.columns)
        plain = [j for j, column in columns if column.kind == "numbers" and column.decimal != ","]
        return plain, [self.places[j, "value"] for j in plain]

    def _read(self, cells: Any) -> tuple["Reader", Any, dict[int, np.ndarray]]:
        if sparse.issparse(cells):
            if len(self._plain[0]) == len(self.places):
                return self, cells, {}
            cells = cells.toarray()
        features = np.full((len(cells), len(self.places)), np.nan)
        left, (plain, places) = set(range(len(self.columns))), self._plain
        with contextlib.suppress(TypeError, ValueError):
            features[:, places] = cells[:, plain]
            left -= set(plain)

        columns, texts = list(self.columns), {}
        for j in sorted(left):
            column = columns[j] = columns[j].settled(cells[:, j])
            roles = FEATURES[column.kind] if column.kind != "empty" else ()
            if "value" in roles:
                values = features[:, self.places[j, "value"]] = column.values(cells[:, j])
            if "hour" in roles:
                times = self._clock_times(column, cells[:, j], values)
                for role, own in calendar(times).items():
                    if (j, role) in self.places:
                        features[:, self.places[j, role]] = own
            if "label" in roles:
                texts[j], spelled = self._spelled(column, cells[:, j])
                features[:, self.places[j, "label"]] = categories.codes(spelled)

        if (is_infinite := np.isinf(features).any(axis=0)).any():
            name = self.names[np.argmax(is_infinite)]
            raise ValueError(f"column {name!r} has inf; use NaN for a value that is missing")
        is_same = all(columns[j] == self.columns[j] for j in left)
        reader = self if is_same else dataclasses.replace(self, columns=tuple(columns))
        return reader, features, texts
