"""What the two estimators share: their state, their columns, and the way of a batch."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ctw_jax import upgrades
from ctw_jax._support import checks
from ctw_jax._support.checks import BadInputWarning
from ctw_jax._support.placement import float64_on_cpu
from ctw_jax.analysis.features import ModelExplanation, explain_model
from ctw_jax.estimators import arguments, fitting, frames
from ctw_jax.estimators.features import Examples
from ctw_jax.estimators.live import LiveState
from ctw_jax.estimators.reader import AS_A_WHOLE, Reader
from ctw_jax.estimators.sparse_reader import MOST_DENSE, SparseReader
from ctw_jax.models.model import Model
from ctw_jax.models.running.readings import warn_of_outliers
from ctw_jax.models.state import ModelState

_ROOM_FOR_COLUMNS = (
    "A model cannot gain columns. To make room for one that will come later, put it in the first "
    "batch, with None or NaN as its values."
)


class OnlineEstimator(BaseEstimator):
    """An estimator whose subclass supplies the model and reads the targets."""

    trees: int
    depth: int
    shuffle: bool
    random_state: Any
    categorical_features: Any
    text_features: Any
    max_iter: int
    memory: float | None
    max_bytes: float
    _model: Model
    _encoder: Reader | SparseReader

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_live")

    def __getstate__(self) -> dict[str, Any]:
        fields = dict(super().__getstate__())
        if "_live" in fields:
            fields["state_"] = fields.pop("_live").copy()
        return fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fields = upgrades.opened(self, fields)
        if "state_" in fields:
            self.state_ = fields.pop("state_")
        super().__setstate__(fields)

    @property
    def state_(self) -> ModelState:
        """A copy of the model's state, in NumPy and in float64."""
        return self._live.copy()

    @state_.setter
    def state_(self, state: ModelState) -> None:
        self._live = LiveState(state)

    def explain(self) -> ModelExplanation:
        """Says which features, categories, words and splits matter.

        Returns:
          A `ModelExplanation`, in the names of the columns and their values.
        """
        check_is_fitted(self)
        pinned = self._pinned()
        reader = pinned._encoder
        found = explain_model(pinned.state_, reader.names, reader.spell, reader.spell_word)
        labels = (label for label in found.labels if not label.feature.endswith(AS_A_WHOLE))
        return dataclasses.replace(found, labels=tuple(labels))

    def _make(self, **options: Any) -> Model:
        raise NotImplementedError

    def _as_configured(self, categorical: Iterable[int], has_words: bool, seed: int) -> Model:
        """The model that the present parameters ask for."""
        options = {"trees": self.trees, "depth": self.depth, "memory": self.memory}
        return self._make(categorical=categorical, sparse=has_words, seed=seed, **options)

    def _unfitted(self) -> Self:
        """A copy for `fit` to work on. Until that has succeeded, the old model goes on serving."""
        fresh = object.__new__(type(self))
        fresh.__dict__ = {name: value for name, value in vars(self).items() if name != "_live"}
        return fresh

    def _become(self, fitted: Self) -> Self:
        self.__dict__ = fitted.__dict__
        return self

    def _pinned(self) -> Self:
        """The estimator as it is now, whatever a `fit` on another thread does next."""
        pinned = object.__new__(type(self))
        pinned.__dict__ = self.__dict__
        return pinned

    def _follow_parameters(self) -> None:
        """Takes on a new `memory`, and warns of any parameter that a model cannot change."""
        model = self._model
        wanted = self._as_configured(model.categorical, model.sparse, model.seed)
        names = ("trees", "depth", "quantiles")
        changed = [name for name in names if getattr(wanted, name) != getattr(model, name)]
        changed += ["loss"] * (type(wanted.target) is not type(model.target))
        if isinstance(self._encoder, Reader):
            changed += self._changed_columns(self._encoder)
        if changed:
            warnings.warn(
                f"{changed[0]} has changed, but partial_fit goes on with the model as it began; "
                "call fit, or start with a clone",
                BadInputWarning,
                stacklevel=2,
            )
        self._model = model.replace(memory=wanted.memory)

    def _changed_columns(self, reader: Reader) -> list[str]:
        """Names the parameters that ask for a column to be read in another way than it is."""
        names, changed = [column.name for column in reader.columns], []
        declared = arguments.places("categorical_features", self.categorical_features, names)
        if any(reader.columns[j].kind != "labels" for j in declared):
            changed.append("categorical_features")
        if arguments.places("text_features", self.text_features, names) - set(reader.wordy):
            changed.append("text_features")
        return changed

    def _start(self, X: Any, cells: Any, seed: int) -> ModelState:
        """Takes the columns from the first batch, and returns the first state."""
        validate_data(self, _named(X, cells), skip_check_array=True, reset=True)
        self._encoder = reader = self._first_reader(X, cells)
        self._model = self._as_configured(reader.categorical, reader.has_words, seed)
        with float64_on_cpu():
            return self._model.init(len(reader.names), max_bytes=self.max_bytes)

    def _first_reader(self, X: Any, cells: Any) -> Reader | SparseReader:
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(cells.shape[1]))))
        declared = arguments.places("categorical_features", self.categorical_features, names)
        wordy = arguments.places("text_features", self.text_features, names)
        if sparse.issparse(cells) and cells.shape[1] > MOST_DENSE:
            return SparseReader.of(cells, declared)
        declared |= frames.declared_categorical(X)
        return Reader.of(cells, names, declared, None if self.text_features is None else wordy)

    def _learn(self, X: Any, y: np.ndarray, weights: np.ndarray, *, whole: bool = False) -> Self:
        """Learns a batch, or the `whole` table that `fit` was given."""
        is_new = not self.__sklearn_is_fitted__()
        if is_new:
            X = frames.from_dicts(X, None)
        cells = frames.cells_of(X) if is_new else self._checked(X)
        arguments.check_lengths(cells, y)
        places = np.flatnonzero(weights)
        if len(places) < len(y):
            cells, y, weights = (values[places] for values in (cells, y, weights))
        if not len(y):
            if is_new:
                raise ValueError("every weight is zero, so there is no row to start from")
            return self

        if is_new:
            max_iter = checks.whole_number("max_iter", self.max_iter, 1)
            random = check_random_state(self.random_state)
            state = self._start(X, cells, random.randint(2**31 - 1))
        else:
            self._follow_parameters()
        encoder, features = self._encoder.taught(cells, y)
        examples, passes = Examples(features, y, weights), 1
        if whole and self.shuffle:
            with float64_on_cpu():
                fitter = fitting.Fitter(self._model, state, max_iter, random)
                (state, is_outlier), passes = fitter.fitted(examples)
            live = LiveState(state)
        else:
            live = LiveState(state) if is_new else self._live
            is_outlier = live.learn(self._model, examples, as_batch=self.shuffle)
        self._encoder, self._live, self.n_iter_ = encoder, live, passes
        warn_of_outliers(y, is_outlier, places, stacklevel=4)
        return self

    def _answers(self, method: str, X: Any) -> np.ndarray:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        features = self._encoder.read(self._checked(X))
        return self._live.answers(getattr(self._model, method), features)

    def _checked(self, X: Any) -> Any:
        """Returns the cells. scikit-learn's check is slow, so it runs only if something differs."""
        known = list(getattr(self, "feature_names_in_", []))
        X = frames.from_dicts(X, known)
        cells, names = frames.cells_of(X), frames.column_names(X)
        if cells.shape[1] != self.n_features_in_ or names != known:
            try:
                validate_data(self, _named(X, cells), skip_check_array=True, reset=False)
            except ValueError as error:
                if cells.shape[1] > self.n_features_in_ or (known and set(names) - set(known)):
                    raise ValueError(f"{error}\n{_ROOM_FOR_COLUMNS}") from None
                raise
        return cells


def _named(X: Any, cells: Any) -> Any:
    """The form of a table from which scikit-learn can read both its names and its width."""
    if isinstance(X, pd.DataFrame):
        return X
    names = frames.column_names(X)
    return pd.DataFrame(columns=names) if names else cells
