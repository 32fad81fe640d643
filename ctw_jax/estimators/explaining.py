"""What an estimator's model has found, in the terms of the table."""

import dataclasses
from typing import Any

import numpy as np

from ctw_jax.analysis.features import ModelExplanation, explain_model
from ctw_jax.analysis.probing import Probe
from ctw_jax.estimators.capacity import Directory
from ctw_jax.estimators.reader import Source
from ctw_jax.estimators.sparse_reader import SparseReader
from ctw_jax.models.state import ModelState


def explanation(state: ModelState, reader: Any, directory: Directory) -> ModelExplanation:
    """A text's importance is that of its words and of the category that it makes as a whole."""
    sources = reader.sources()
    known = [index for source in sources for index in source.words]
    indices = dict(zip(directory.find(known), known, strict=True))
    words = {place: _places(own, directory) for own in sources for place in own.features}

    def spell_word(slot: int) -> tuple[str, int | str]:
        return reader.spell_word(indices[slot] if slot in indices else directory.index(slot))

    found = explain_model(state, reader.names, reader.spell, spell_word, words.__getitem__)
    texts = {reader.names[place] for place, own in words.items() if own}
    labels = (own for own in found.labels if own.feature not in texts or type(own.label) is not int)
    return dataclasses.replace(found, labels=tuple(labels))


def importances(state: ModelState, reader: Any, directory: Directory, columns: int) -> np.ndarray:
    """Returns each column's share of the importance of all."""
    sources, found = reader.sources(), np.zeros(columns)
    probe = Probe(state, groups=columns)
    if isinstance(reader, SparseReader):
        leading = map(directory.index, (probe.drawn.words - 1).tolist())
        sources += [Source(index, [], [index]) for index in leading if index < columns]
    for source in sources:
        found[source.column] += probe.importance(source.features, _places(source, directory))
    return found / (found.sum() or 1)


def _places(source: Source, directory: Directory) -> list[int]:
    return [slot + 1 for slot in directory.find(source.words)]
