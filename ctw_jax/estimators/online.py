"""The estimators. Pickles name their classes by this module's path."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from ctw_jax._support import checks
from ctw_jax._support.checks import BadInputWarning
from ctw_jax._support.placement import float64_on_cpu
from ctw_jax.analysis.features import ModelExplanation, explain_model
from ctw_jax.estimators import arguments, fitting, frames
from ctw_jax.estimators.encoding import Encoder
from ctw_jax.estimators.features import Examples
from ctw_jax.estimators.live import LiveState
from ctw_jax.estimators.reader import AS_A_WHOLE, Reader
from ctw_jax.estimators.sparse_reader import MOST_DENSE, SparseReader
from ctw_jax.learners.base import MAX_BYTES
from ctw_jax.models.model import DEPTH, TREES, Model, classifier, regressor
from ctw_jax.models.state import ModelState

_ROOM_FOR_COLUMNS = (
    "A model cannot gain columns. To make room for one that will come later, put it in the first "
    "batch, with None or NaN as its values."
)


class _Online(BaseEstimator):
    """What the two estimators share."""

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
    _encoder: Reader | SparseReader | Encoder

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
        # A pickle has none of the parameters that were added after it was made.
        fields = vars(self._with_defaults()) | fields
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
        """Says which features, labels, words and splits matter, as `explain` does."""
        check_is_fitted(self)
        pinned = self._pinned()
        reader = pinned._encoder
        found = explain_model(pinned.state_, reader.names, reader.spell, reader.spell_word)
        labels = (label for label in found.labels if not label.feature.endswith(AS_A_WHOLE))
        return dataclasses.replace(found, labels=tuple(labels))

    @staticmethod
    def _with_defaults() -> "_Online":
        raise NotImplementedError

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
        labels = arguments.places("categorical_features", self.categorical_features, names)
        if any(reader.columns[j].kind != "labels" for j in labels):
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
        labels = arguments.places("categorical_features", self.categorical_features, names)
        wordy = arguments.places("text_features", self.text_features, names)
        if sparse.issparse(cells) and cells.shape[1] > MOST_DENSE:
            return SparseReader.of(cells, labels)
        labels |= frames.declared_labels(X)
        return Reader.of(cells, names, labels, None if self.text_features is None else wordy)

    def _learn(self, X: Any, y: np.ndarray, weights: np.ndarray, *, whole: bool = False) -> Self:
        """Learns a batch, or the `whole` table that `fit` was given."""
        is_new = not self.__sklearn_is_fitted__()
        if is_new:
            X = frames.from_dicts(X, None)
        cells = frames.cells_of(X) if is_new else self._checked(X)
        arguments.check_lengths(cells, y)
        if not weights.all():
            cells, y, weights = (values[weights > 0] for values in (cells, y, weights))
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
                state, passes = fitting.fitted(self._model, state, examples, max_iter, random)
            live = LiveState(state)
        else:
            live = LiveState(state) if is_new else self._live
            live.learn(self._model, examples, as_batch=self.shuffle)
        self._encoder, self._live, self.n_iter_ = encoder, live, passes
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


class CTWRegressor(RegressorMixin, _Online):
    """`ctw_jax.regressor` as an estimator. The table may have text, times and gaps.

    One estimator must not learn on two threads at once.

    Args:
      loss: as in `regressor`. For "poisson", the exposure is the `sample_weight`.
      trees: as in `regressor`.
      depth: as in `regressor`.
      shuffle: whether the rows of a call are a batch, whose order means nothing. With False they
        are learned one after another, as if each target had come before the next row.
      random_state: decides the order in `fit`, and which splits the trees try.
      categorical_features: the columns of numbers that are IDs, as names, places or a mask. Text
        and pandas' categories are labels without this.
      text_features: the columns that are read as words, or as tags if their cells are lists. They
        are given likewise. By default, the values of the first batch tell.
      max_iter: the most passes that `fit` may make over the table. It stops when they no longer
        pay, and `n_iter_` says how many it made.
      memory: as in `regressor`. With one, `fit` takes the later rows for the newer.
      quantiles: the levels for `predict_quantiles`.
      max_bytes: a model whose state would be larger is refused.
    """

    def __init__(
        self,
        *,
        trees: int = TREES,
        depth: int = DEPTH,
        shuffle: bool = True,
        random_state: Any = 0,
        categorical_features: Any = None,
        text_features: Any = None,
        max_iter: int = fitting.MAX_ITER,
        memory: float | None = None,
        quantiles: Iterable[float] = (),
        max_bytes: float = MAX_BYTES,
        loss: str = "squared_error",
    ) -> None:
        self.loss = loss
        self.trees = trees
        self.depth = depth
        self.shuffle = shuffle
        self.random_state = random_state
        self.categorical_features = categorical_features
        self.text_features = text_features
        self.max_iter = max_iter
        self.memory = memory
        self.quantiles = quantiles
        self.max_bytes = max_bytes

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Starts anew, and learns the table in up to `max_iter` passes."""
        y, weights = arguments.numbers(y, sample_weight)
        fitted = self._unfitted()._learn(X, y, weights, whole=True)
        if fitted._model.quantiles:
            _warn_if_few(int(np.count_nonzero(weights)))
        return self._become(fitted)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learns from more rows."""
        return self._learn(X, *arguments.numbers(y, sample_weight))

    def predict(self, X: Any) -> np.ndarray:
        """Returns the mean for each row."""
        return self._pinned()._answers("predict", X)

    def predict_quantiles(self, X: Any) -> np.ndarray:
        """Returns each row's quantile at each level, `[rows, levels]`."""
        return self._pinned()._answers("predict_quantiles", X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    @staticmethod
    def _with_defaults() -> "CTWRegressor":
        return CTWRegressor()

    def _make(self, **options: Any) -> Model:
        return regressor(loss=self.loss, quantiles=self.quantiles, **options)


class CTWClassifier(ClassifierMixin, _Online):
    """`ctw_jax.classifier` as an estimator, for classes of any type.

    It takes the arguments of `CTWRegressor` but for `loss` and `quantiles`, and one more.

    Args:
      class_weight: a weight for some of the classes, by their names. `fit` also takes "balanced",
        which gives every class the same total weight.
    """

    classes_: np.ndarray

    def __init__(
        self,
        *,
        trees: int = TREES,
        depth: int = DEPTH,
        shuffle: bool = True,
        random_state: Any = 0,
        categorical_features: Any = None,
        text_features: Any = None,
        max_iter: int = fitting.MAX_ITER,
        memory: float | None = None,
        class_weight: Any = None,
        max_bytes: float = MAX_BYTES,
    ) -> None:
        self.trees = trees
        self.depth = depth
        self.shuffle = shuffle
        self.random_state = random_state
        self.categorical_features = categorical_features
        self.text_features = text_features
        self.max_iter = max_iter
        self.memory = memory
        self.class_weight = class_weight
        self.max_bytes = max_bytes

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Starts anew, and learns the table in up to `max_iter` passes."""
        y, weights = arguments.labels(y, sample_weight)
        fresh = self._unfitted()
        fresh.classes_ = unique_labels(y)
        codes = fresh._codes(y)
        if self.class_weight == "balanced":
            weights = weights / np.maximum(np.bincount(codes, weights), np.finfo(float).tiny)[codes]
        else:
            weights = fresh._by_class(codes, weights)
        return self._become(fresh._learn(X, codes, weights, whole=True))

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learns from more rows. The first call must list all the `classes`."""
        if not self.__sklearn_is_fitted__():
            if classes is None:
                raise ValueError("classes must be passed on the first call to partial_fit")
            self.classes_ = unique_labels(classes)
        elif classes is not None and set(classes) != set(self.classes_):
            raise ValueError(f"classes is {classes!r}, but it was {self.classes_!r} at first")
        if self.class_weight == "balanced":
            raise ValueError(
                "class_weight='balanced' needs all rows at once, so partial_fit cannot use it; "
                "give a weight for each class"
            )
        y, weights = arguments.labels(y, sample_weight, known=self.classes_)
        codes = self._codes(y)
        return self._learn(X, codes, self._by_class(codes, weights))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns each row's probabilities, in the sorted order of `classes_`."""
        pinned = self._pinned()
        shares = pinned._answers("predict", X)[:, : len(pinned.classes_)]
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Returns each row's most probable class."""
        pinned = self._pinned()
        codes = pinned.predict_proba(X).argmax(axis=1)
        return pinned.classes_[codes]

    @staticmethod
    def _with_defaults() -> "CTWClassifier":
        return CTWClassifier()

    def _make(self, **options: Any) -> Model:
        return classifier(max(len(self.classes_), 2), **options)

    def _codes(self, y: np.ndarray) -> np.ndarray:
        places = {label: i for i, label in enumerate(self.classes_.tolist())}
        try:
            return np.array([places[label] for label in y.tolist()], int)
        except KeyError as error:
            raise ValueError(
                f"y has the class {error}, which is not in {list(places)}. To make room for a "
                "class that will come later, list it in classes= on the first call to partial_fit."
            ) from None

    def _by_class(self, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.class_weight is None:
            return weights
        own = compute_class_weight(self.class_weight, classes=self.classes_, y=self.classes_)
        return weights * arguments.weights("class_weight", own, len(own))[codes]


def _warn_if_few(rows: int) -> None:
    if rows < fitting.FEWEST_ROWS:
        warnings.warn(
            f"{rows} rows are too few for quantiles, and the bands will be too narrow on new "
            f"rows; give fit at least {fitting.FEWEST_ROWS}",
            BadInputWarning,
            stacklevel=2,
        )


def _named(X: Any, cells: Any) -> Any:
    """The form of a table from which scikit-learn can read both its names and its width."""
    if isinstance(X, pd.DataFrame):
        return X
    names = frames.column_names(X)
    return pd.DataFrame(columns=names) if names else cells
