"""The estimators. They work in float64, whatever JAX is set to, and keep their state in NumPy."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ctw_jax.analysis.features import ModelExplanation, explain_model
from ctw_jax.estimators.encoding import Encoder
from ctw_jax.models.model import DEPTH, TREES, Model, classifier, regressor

_CHUNK = 64  # Rows go to the model this many at a time, so that one program serves any batch.


class _Online(BaseEstimator):
    """What the two estimators share."""

    def __init__(
        self, *, trees: int = TREES, depth: int = DEPTH, shuffle: bool = True, random_state: Any = 0
    ) -> None:
        self.trees, self.depth, self.shuffle, self.random_state = (
            trees,
            depth,
            shuffle,
            random_state,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "state_")

    def explain(self) -> ModelExplanation:
        """Says which features matter and which splits earned the most, as `explain` does."""
        check_is_fitted(self)
        return explain_model(self.state_, self._encoder.names)

    def _make(self, **options: Any) -> Model:
        raise NotImplementedError

    def _outputs(self, y: np.ndarray) -> np.ndarray:
        """Returns the targets as the rows whose means stand for a label of text."""
        raise NotImplementedError

    def _start(self, X: Any, table: pd.DataFrame) -> np.random.RandomState:
        """Forgets all that was learned, and takes the columns from the first batch."""
        random = check_random_state(self.random_state)
        model = self._make(trees=self.trees, depth=self.depth, seed=random.randint(2**31 - 1))
        self.__dict__.pop("state_", None)
        validate_data(self, _named(X, table), skip_check_array=True, reset=True)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(table.shape[1])])
        self._model, self._encoder = model, Encoder(table, names, model.target.outputs)
        return random

    def _learn(self, X: Any, y: np.ndarray, *, anew: bool, shuffle: bool = False) -> Self:
        table = _table(X) if anew else self._checked(X)
        check_consistent_length(table, y)
        if anew:
            random = self._start(X, table)
            order = random.permutation(len(y)) if shuffle else np.arange(len(y))
            table, y = table.iloc[order], y[order]
        rows = np.column_stack([self._encoder.encode(table, self._outputs(y)), y])
        with jax.enable_x64():
            state = first = self._model.init(rows.shape[1] - 1) if anew else self.state_
            for chunk in _chunks(rows):
                state = self._model.run(chunk[:, :-1], chunk[:, -1], state).state
            # The only rows that were skipped are the padding.
            self.state_: Any = jax.device_get(state.replace(counters=first.counters))
        return self

    def _predictions(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        rows = self._encoder.encode(self._checked(X))
        with jax.enable_x64():
            state = jax.device_put(self.state_)
            parts = [np.asarray(self._model.predict(state, chunk)) for chunk in _chunks(rows)]
        return np.concatenate(parts)[: len(rows)]

    def _checked(self, X: Any) -> pd.DataFrame:
        table = _table(X)
        validate_data(self, _named(X, table), skip_check_array=True, reset=False)
        return table


class CTWRegressor(RegressorMixin, _Online):
    """`ctw_jax.regressor` as an estimator. The table may have text, times and gaps.

    Args:
      trees: as in `regressor`.
      depth: as in `regressor`.
      shuffle: whether `fit` takes the rows in a random order. The model favours the latest rows,
        which misleads it if a table is sorted. `partial_fit` always keeps the order.
      random_state: decides that order, and which features the trees split.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Starts anew, and learns from each row once."""
        return self._learn(X, self._targets(y), anew=True, shuffle=self.shuffle)

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Learns from more rows, in their order."""
        return self._learn(X, self._targets(y), anew=not self.__sklearn_is_fitted__())

    def predict(self, X: Any) -> np.ndarray:
        """Returns a number for each row."""
        return self._predictions(X)

    def _make(self, **options: Any) -> Model:
        return regressor(**options)

    def _targets(self, y: Any) -> np.ndarray:
        return check_array(_vector(y), ensure_2d=False, dtype=np.float64, input_name="y")

    def _outputs(self, y: np.ndarray) -> np.ndarray:
        return y[:, None]


class CTWClassifier(ClassifierMixin, _Online):
    """`ctw_jax.classifier` as an estimator, for any labels. It takes `CTWRegressor`'s arguments."""

    classes_: np.ndarray

    def fit(self, X: Any, y: Any) -> Self:
        """Starts anew, and learns from each row once."""
        y = self._labels(y)
        self.__dict__.pop("state_", None)  # If this fails, the old state must not get new classes.
        self.classes_ = unique_labels(y)
        return self._learn(X, self._codes(y), anew=True, shuffle=self.shuffle)

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Learns from more rows, in their order. The first call must list all the `classes`."""
        if anew := not self.__sklearn_is_fitted__():
            if classes is None:
                raise ValueError("classes must be passed on the first call to partial_fit")
            self.classes_ = unique_labels(classes)
        elif classes is not None and not np.array_equal(unique_labels(classes), self.classes_):
            raise ValueError(f"classes is {classes!r}, but it was {self.classes_!r} at first")
        return self._learn(X, self._codes(self._labels(y)), anew=anew)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns each row's probabilities, in the sorted order of `classes_`."""
        shares = self._predictions(X)[:, : len(self.classes_)]
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Returns each row's most probable label."""
        codes = self.predict_proba(X).argmax(axis=1)
        return self.classes_[codes]

    def _make(self, **options: Any) -> Model:
        return classifier(max(len(self.classes_), 2), **options)

    def _labels(self, y: Any) -> np.ndarray:
        if pd.isna(y := _vector(y)).any():
            raise ValueError("y has NaN; leave out the rows whose label is not known")
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        return y

    def _codes(self, y: np.ndarray) -> np.ndarray:
        places = {label: i for i, label in enumerate(self.classes_.tolist())}
        try:
            return np.array([places[label] for label in y.tolist()])
        except KeyError as error:
            raise ValueError(f"y has the label {error}, which is not in {list(places)}") from None

    def _outputs(self, y: np.ndarray) -> np.ndarray:
        outputs = self._model.target.outputs
        return y[:, None] == np.arange(max(outputs, 2))[-outputs:]


def _table(X: Any) -> pd.DataFrame:
    """Checks that `X` is a table with rows and columns, and keeps the type of each cell."""
    if isinstance(X, pd.DataFrame) and X.size and not any(t.kind == "c" for t in X.dtypes):
        return X
    if isinstance(X, list | tuple):  # NumPy would turn the numbers beside any text into text.
        X = np.array(X, object)
    return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False))


def _named(X: Any, table: pd.DataFrame) -> Any:
    """The form of a table from which scikit-learn can read both its names and its width."""
    return X if hasattr(X, "columns") else table


def _vector(y: Any) -> np.ndarray:
    if y is None:
        raise ValueError("this estimator requires y to be passed, but the target y is None")
    return column_or_1d(y, warn=True)


def _chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yields the rows in chunks of one size. The last is padded with NaN."""
    padded = np.pad(rows, [(0, -len(rows) % _CHUNK), (0, 0)], constant_values=np.nan)
    yield from padded.reshape(-1, _CHUNK, rows.shape[1])
