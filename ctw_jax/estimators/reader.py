"""Turns a table's cells into the model's features. A column gets its own with its first value.

Pickled estimators name `Reader` by this module's path.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ctw_jax.estimators import calendar, categories, odd_cells, words
from ctw_jax.estimators.features import Features
from ctw_jax.estimators.frames import PartlySparse
from ctw_jax.estimators.glossary import Glossary, Mention
from ctw_jax.estimators.kinds import FEATURES, Column
from ctw_jax.estimators.plain import PlainRows

MOST_NAMES, MOST_WORDS = 10_000, 50_000  # The texts of so many categories and words are kept.


class Mentions(NamedTuple):
    """The categories and the words of some rows. They count once those have been learned."""

    labels: Sequence[Mention] = ()
    vocabulary: Sequence[Mention] = ()


class Source(NamedTuple):
    """A column's place, those of its features, and the indices of its common words."""

    column: int
    features: list[int]
    words: list[int]


@dataclasses.dataclass(frozen=True)
class Reader:
    """How the columns of a table are read.

    Attributes:
      columns: each column.
      places: that of each feature, by its column's place and its role in `FEATURES`.
      wordy: the places of the columns that are read as words, as well as as categories.
      undecided: those of the columns that will be, once their values show free text.
      labels: the texts of the common categories, by their column's place and their code.
      vocabulary: the column's place and the text of the common words, by their indices.
    """

    columns: tuple[Column, ...] = ()
    places: dict[tuple[int, str], int] = dataclasses.field(default_factory=dict)
    wordy: tuple[int, ...] = ()
    undecided: tuple[int, ...] = ()
    labels: Glossary = dataclasses.field(default_factory=lambda: Glossary(MOST_NAMES))
    vocabulary: Glossary = dataclasses.field(default_factory=lambda: Glossary(MOST_WORDS))
    can_grow = True

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def with_columns(
        self, names: Sequence[str], declared: Collection[int], wordy: Collection[int] | None
    ) -> Self:
        """Returns the reader with more columns, which have no features yet.

        Args:
          names: the name of each column, with the known ones first.
          declared: the places of the columns that are categories, whatever their values are.
          wordy: those of the columns that are words. With None, the values tell.
        """
        new = range(len(self.columns), len(names))
        chosen = [j for j in new if j in (wordy or ())]
        kinds = dict.fromkeys((*declared, *chosen), "labels")
        return dataclasses.replace(
            self,
            columns=(*self.columns, *(Column(names[j], kinds.get(j, "empty")) for j in new)),
            wordy=(*self.wordy, *chosen),
            undecided=(*self.undecided, *(j for j in new if wordy is None and j not in declared)),
        )

    @property
    def has_words(self) -> bool:
        return bool(self.wordy)

    @property
    def names(self) -> list[str]:
        """The name of each feature. A column's main one has the name of the column."""

        def name(j: int, role: str) -> str:
            column = self.columns[j]
            is_main = role == (*FEATURES[column.kind], "value")[0]
            return column.name if is_main else f"{column.name}, {role}"

        return [name(j, role) for j, role in self.places]

    @property
    def categorical(self) -> list[int]:
        """The places of the features that are categories."""
        return [place for (_, role), place in self.places.items() if role == "label"]

    @functools.cached_property
    def whole(self) -> Collection[str]:
        """The keys whose dicts are not read by their paths."""
        return {column.name for column in self.columns if column.had_dicts}

    @functools.cached_property
    def plain_rows(self) -> PlainRows | None:
        """The quick way to read one row."""
        return PlainRows(self)

    def sources(self) -> list[Source]:
        """Says what the model gets from each column."""
        found = [Source(j, [], []) for j in range(len(self.columns))]
        for (j, _), place in self.places.items():
            found[j].features.append(place)
        for index, (j, _) in self.vocabulary.texts.copy().items():
            found[j].words.append(index)
        return found

    def spell(self, feature: int, code: int) -> int | str:
        """Returns the text of a category, or its code if that was not kept."""
        j, _ = list(self.places)[feature]
        return self.labels.texts.get((j, code), code)

    def spell_word(self, index: int) -> tuple[str, int | str]:
        """Returns the column and the text of a word, as far as those were kept."""
        if index not in self.vocabulary.texts:
            return " or ".join(self.columns[j].name for j in self.wordy), index
        j, text = self.vocabulary.texts[index]
        return self.columns[j].name, text

    def read(self, cells: Any) -> Features:
        """Returns the features, and learns nothing."""
        return self._read(cells, is_taught=False, is_strict=False)[1]

    def taught(
        self, cells: Any, y: Any, is_strict: bool = False
    ) -> tuple[Self, Features, Mentions]:
        """Returns the reader that knows what these cells show, their features and their mentions.

        If it `is_strict`, an odd cell is an error and not a gap.
        """
        return self._read(cells, is_taught=True, is_strict=is_strict)

    def note(self, mentions: Any) -> None:
        """Counts the `Mentions` of rows that have been learned."""
        self.labels.add(mentions.labels)
        self.vocabulary.add(mentions.vocabulary)

    def _clock_times(self, column: Column, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        return column.clock_times(cells, values)

    def _spelled(self, column: Column, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each category's text for `explain`, and the text that gives it its code."""
        texts = categories.texts(column.name, cells)
        return texts, categories.of_any_type(cells, texts)

    def _read(
        self, cells: Any, is_taught: bool, is_strict: bool
    ) -> tuple[Self, Features, Mentions]:
        cells = cells.toarray() if isinstance(cells, PartlySparse) else cells
        reader = self._with_numbers() if sparse.issparse(cells) and is_taught else self
        if sparse.issparse(cells):
            if list(reader.places) == [(j, "value") for j in range(cells.shape[1])]:
                return reader, Features(cells), Mentions()
            cells = cells.toarray()

        found = reader._plain_numbers(cells)
        columns, wordy, labels = list(reader.columns), set(reader.wordy), list[Mention]()
        for j, column in enumerate(reader.columns):
            if (j, "value") in found or (column.kind == "empty" and not is_taught):
                continue
            column = column.widened(cells[:, j]) if is_taught else column
            columns[j], own, values = _values(column, cells[:, j], is_strict)
            is_first = is_taught and column.kind == "empty"
            found |= reader._roles(j, columns[j], own, values, is_first)
            if "label" not in FEATURES[columns[j].kind]:
                continue
            texts, spelled = reader._spelled(columns[j], own)
            found[j, "label"] = codes = categories.codes(spelled)
            if is_taught:
                if j in reader.undecided and reader._shows_words(j, own, codes):
                    wordy.add(j)
                labels += _mentions(j, codes, texts, j in wordy)

        reader = reader._knowing(tuple(columns), sorted(found, key=lambda role: role[0]), wordy)
        dense = np.full((len(cells), len(reader.places)), np.nan)
        for role, values in found.items():
            dense[:, reader.places[role]] = values
        rows, vocabulary = words.read({j: cells[:, j] for j in reader.wordy})
        return reader, Features(dense, rows), Mentions(labels, vocabulary)

    def _with_numbers(self) -> Self:
        """The columns of a sparse matrix are numbers, even if they have only zeros."""
        empty = [j for j, column in enumerate(self.columns) if column.kind == "empty"]
        columns = tuple(column.settled(np.zeros(1)) for column in self.columns if empty)
        return self._knowing(columns, [(j, "value") for j in empty], self.wordy) if empty else self

    def _plain_numbers(self, cells: np.ndarray) -> dict[tuple[int, str], Any]:
        """Reads the columns of numbers all at once, if they need no tidying."""
        columns = enumerate(self.columns)
        plain = [j for j, column in columns if column.kind == "numbers" and column.decimal != ","]
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            chosen = cells if len(plain) == cells.shape[1] else cells[:, plain]
            values = chosen.astype(float, copy=False)
            if not np.isinf(values).any():
                return {(j, "value"): own for j, own in zip(plain, values.T, strict=True)}
        return {}

    def _roles(
        self, j: int, column: Column, cells: np.ndarray, values: Any, is_first: bool
    ) -> dict[tuple[int, str], Any]:
        """The features of a column that are numbers."""
        if column.kind != "times":
            return {} if values is None else {(j, "value"): values}
        clocks = self._clock_times(column, cells, values)
        roles = dict(zip(FEATURES["times"], (values, *calendar.roles(clocks)), strict=True))
        if (j, "month") in self.places or (is_first and calendar.repeats_months(values)):
            roles["month"] = calendar.month(clocks)
        return {
            (j, role): own for role, own in roles.items() if is_first or (j, role) in self.places
        }

    def _shows_words(self, j: int, cells: np.ndarray, codes: np.ndarray) -> bool:
        """Cells that come again can be learned as categories, so only the others count."""
        distinct, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
        lone = zip(distinct[counts == 1].tolist(), firsts[counts == 1], strict=True)
        return words.is_wordy(
            cells, (cells[row] for code, row in lone if (j, code) not in self.labels)
        )

    def _knowing(
        self, columns: tuple[Column, ...], roles: list[tuple[int, str]], wordy: Collection[int]
    ) -> Self:
        """Returns itself if that changes nothing. New features come after the old ones."""
        places = {role: place for place, role in enumerate(dict.fromkeys([*self.places, *roles]))}
        if (columns, len(places), len(wordy)) == (self.columns, len(self.places), len(self.wordy)):
            return self
        undecided = tuple(j for j in self.undecided if j not in wordy)
        changes: Any = {"wordy": tuple(sorted(wordy)), "undecided": undecided}
        return dataclasses.replace(self, columns=columns, places=places, **changes)


def _values(column: Column, cells: np.ndarray, is_strict: bool) -> tuple[Column, np.ndarray, Any]:
    """Returns the settled column, the cells as they count, and their values if they have any."""
    try:
        settled = column.settled(cells)
        return settled, cells, settled.values(cells)
    except (ValueError, OverflowError) as error:
        if is_strict and isinstance(error, OverflowError):
            raise ValueError(f"column {column.name!r} has a number that is too large") from None
        if is_strict:
            raise
        return _values(column, odd_cells.as_gaps(column, cells, error), is_strict=True)


def _mentions(j: int, codes: np.ndarray, texts: np.ndarray, is_wordy: bool) -> Iterator[Mention]:
    distinct, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    for code, text, count in zip(distinct.tolist(), texts[firsts], counts.tolist(), strict=True):
        if text:
            yield (j, code), words.as_label(text) if is_wordy else text, count
