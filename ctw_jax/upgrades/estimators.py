"""Brings a pickled estimator's own attributes up to date. Its model's state opens by itself."""

import sys
from typing import Any

import numpy as np

from ctw_jax.estimators import categories
from ctw_jax.estimators.kinds import Column
from ctw_jax.estimators.online import CTWClassifier, CTWRegressor
from ctw_jax.estimators.reader import Reader
from ctw_jax.upgrades import first_reader
from ctw_jax.upgrades.opening import opened

sys.modules["ctw_jax.estimators.encoding"] = first_reader  # Pickles name that module.


class SecondReader(Reader):
    """How an estimator of the second version goes on reading, as its model has learned from that.

    Its hours are those of UTC, and a category's code depends on its type.
    """

    def _clock_times(self, column: Column, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values

    def _spelled(self, column: Column, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        texts = categories.texts(column.name, cells)
        return texts, texts


@opened.register
def _attributes(like: CTWRegressor | CTWClassifier, stored: dict[str, Any]) -> dict[str, Any]:
    """A pickle has none of the parameters that were added after it was made."""
    defaults = CTWRegressor() if isinstance(like, CTWRegressor) else CTWClassifier()
    fields = vars(defaults) | stored
    reader = fields.get("_encoder")
    if isinstance(reader, Reader) and vars(reader).get("vocabulary") is None:
        fields["_encoder"] = SecondReader(reader.columns, reader.places, reader.texts)
    return fields
