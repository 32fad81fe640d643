"""The estimators. Pickles name their classes by this module's path."""

import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import unique_labels

from ctw_jax._support.checks import BadInputWarning
from ctw_jax.estimators import arguments, fitting
from ctw_jax.estimators.base import OnlineEstimator
from ctw_jax.learners.base import MAX_BYTES
from ctw_jax.models.model import DEPTH, TREES, Model, classifier, regressor


class CTWRegressor(RegressorMixin, OnlineEstimator):
    """`ctw_jax.regressor` as an estimator. The table may have text, times and gaps.

    One estimator must not learn on two threads at once.

    >>> import pandas as pd
    >>> rooms = np.random.default_rng(0).integers(1, 6, 300)
    >>> flats = pd.DataFrame({"town": ["Bath", "York", "Hull"] * 100, "rooms": rooms})
    >>> rents = 100 * flats.rooms + 200 * (flats.town == "Bath")
    >>> CTWRegressor().fit(flats, rents).predict({"town": "Bath", "rooms": 3}).round(-1)
    array([500.])

    Args:
      trees: how many trees there are. Time and memory grow in proportion.
      depth: how often a tree may split on the way to a leaf. Each level doubles the memory.
      shuffle: whether the rows of a call are a batch, whose order means nothing. With False they
        are learned one after another, as if each target had come before the next row.
      random_state: decides the order in `fit`, and which splits the trees try.
      categorical_features: the columns of numbers that are IDs, as names, places or a mask. Text
        and pandas' categories are categorical without this.
      text_features: the columns that are read as words, or as tags if their cells are lists. They
        are given likewise. By default, the values of the first batch tell.
      max_iter: the most passes that `fit` may make over the table. It stops when they no longer
        pay.
      memory: about how many rows it remembers. With one, `fit` takes the later rows for the newer.
      quantiles: the levels, between 0 and 1, for `predict_quantiles`.
      max_bytes: a model whose state would be larger is refused.
      loss: with "poisson", effects multiply and predictions are above 0. For counts over unequal
        exposures, learn each count over its exposure, with the exposure as its `sample_weight`.

    Attributes:
      n_features_in_: how many columns the table has.
      feature_names_in_: their names, if it has any.
      n_iter_: how many passes the last `fit` or `partial_fit` made.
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
        """Starts anew, and learns the table in up to `max_iter` passes.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.
          y: the target of each row.
          sample_weight: the weight of each row. Only their ratios matter, and 0 leaves a row out.

        Returns:
          The estimator itself.
        """
        y, weights = arguments.numbers(y, sample_weight)
        fitted = self._unfitted()._learn(X, y, weights, whole=True)
        if fitted._model.quantiles:
            _warn_if_few(int(np.count_nonzero(weights)))
        return self._become(fitted)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learns from more rows.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.
          y: the target of each row.
          sample_weight: the weight of each row. Only their ratios matter, and 0 leaves a row out.

        Returns:
          The estimator itself.
        """
        return self._learn(X, *arguments.numbers(y, sample_weight))

    def predict(self, X: Any) -> np.ndarray:
        """Predicts rows, and learns nothing.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.

        Returns:
          The mean of each row.
        """
        return self._pinned()._answers("predict", X)

    def predict_quantiles(self, X: Any) -> np.ndarray:
        """Predicts the quantiles of rows, if the estimator has `quantiles`.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.

        Returns:
          Each row's quantile at each level, `[rows, levels]`.
        """
        return self._pinned()._answers("predict_quantiles", X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def _make(self, **options: Any) -> Model:
        return regressor(loss=self.loss, quantiles=self.quantiles, **options)


class CTWClassifier(ClassifierMixin, OnlineEstimator):
    """`ctw_jax.classifier` as an estimator, for classes of any type.

    The table may have text, times and gaps. One estimator must not learn on two threads at once.

    >>> import pandas as pd
    >>> rooms = np.random.default_rng(0).integers(1, 6, 300)
    >>> flats = pd.DataFrame({"town": ["Bath", "York", "Hull"] * 100, "rooms": rooms})
    >>> kinds = np.where((flats.rooms > 3) | (flats.town == "Bath"), "dear", "cheap")
    >>> CTWClassifier().fit(flats, kinds).predict({"town": "Hull", "rooms": 2}).tolist()
    ['cheap']

    Args:
      trees: how many trees there are. Time and memory grow in proportion.
      depth: how often a tree may split on the way to a leaf. Each level doubles the memory.
      shuffle: whether the rows of a call are a batch, whose order means nothing. With False they
        are learned one after another, as if each target had come before the next row.
      random_state: decides the order in `fit`, and which splits the trees try.
      categorical_features: the columns of numbers that are IDs, as names, places or a mask. Text
        and pandas' categories are categorical without this.
      text_features: the columns that are read as words, or as tags if their cells are lists. They
        are given likewise. By default, the values of the first batch tell.
      max_iter: the most passes that `fit` may make over the table. It stops when they no longer
        pay.
      memory: about how many rows it remembers. With one, `fit` takes the later rows for the newer.
      class_weight: a weight for some of the classes, by their names. `fit` also takes "balanced",
        which gives every class the same total weight.
      max_bytes: a model whose state would be larger is refused.

    Attributes:
      classes_: the classes, in sorted order.
      n_features_in_: how many columns the table has.
      feature_names_in_: their names, if it has any.
      n_iter_: how many passes the last `fit` or `partial_fit` made.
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
        """Starts anew, and learns the table in up to `max_iter` passes.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.
          y: the target of each row.
          sample_weight: the weight of each row. Only their ratios matter, and 0 leaves a row out.

        Returns:
          The estimator itself.
        """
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
        """Learns from more rows.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.
          y: the target of each row.
          classes: all the classes that will come. The first call needs them.
          sample_weight: the weight of each row. Only their ratios matter, and 0 leaves a row out.

        Returns:
          The estimator itself.
        """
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
        """Predicts how probable each class is.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.

        Returns:
          The probabilities `[rows, classes]`, in the order of `classes_`.
        """
        pinned = self._pinned()
        shares = pinned._answers("predict", X)[:, : len(pinned.classes_)]
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Predicts rows, and learns nothing.

        Args:
          X: an array, a data frame, a sparse matrix, or rows as dicts.

        Returns:
          Each row's most probable class.
        """
        pinned = self._pinned()
        codes = pinned.predict_proba(X).argmax(axis=1)
        return pinned.classes_[codes]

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
