"""`fit` on tables that nobody chose, beside a constant, a tuned ridge and LightGBM.

Each learns two thirds of a table, and is scored on the rest. An argument chooses another draw.
"""

import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
from sklearn import compose, dummy, impute, linear_model, pipeline, preprocessing

from ctw_jax.estimators import CTWClassifier, CTWRegressor

from drawn_tables import Table, draw
from printing import header, show

SEED = 7  # No choice was made on the tables of any kind in this draw.
WIDE = 60  # A wide table has at least so many columns.
# A loss counts as at least this share of the constant's, as some targets are sums of other columns.
EXACT = 0.01
FAR = 1.25


def as_sparse(table: Table) -> Table:
    """Gives each of a column's commonest values a sparse column of its own."""
    encoder = preprocessing.OneHotEncoder(max_categories=200)
    return table._replace(features=encoder.fit_transform(table.features.astype(str)))


def groups(seed: int) -> dict[str, Iterator[Table]]:
    sparse = (table for table in map(as_sparse, draw(seed + 100)) if table.features.shape[1] > 100)
    return {
        "any": itertools.islice(draw(seed), 40),
        "wide": itertools.islice(draw(seed + 200, fewest_columns=WIDE), 8),
        "sparse": itertools.islice(sparse, 8),
        "many classes": itertools.islice(draw(seed + 300, classes=range(3, 11)), 8),
    }


def for_peers(features: Any) -> Any:
    """LightGBM takes only plain names, and text only as pandas' categories."""
    if not isinstance(features, pd.DataFrame):
        return features
    columns = (
        own.astype(float) if own.dtype.kind in "biuf" else own.astype(str).astype("category")
        for _, own in features.items()
    )
    return pd.DataFrame({f"x{j}": own for j, own in enumerate(columns)})


def ridge(X: Any, y: np.ndarray, classes: int) -> Any:
    model = linear_model.RidgeCV(np.logspace(-3, 5, 17))
    if classes:
        model = linear_model.LogisticRegressionCV(Cs=7, cv=3, scoring="neg_log_loss")
    if not isinstance(X, pd.DataFrame):
        return model.fit(X, y)
    scaled = pipeline.make_pipeline(impute.SimpleImputer(), preprocessing.StandardScaler())
    flags = preprocessing.OneHotEncoder(handle_unknown="ignore", max_categories=200)
    columns = compose.make_column_transformer(
        (scaled, compose.make_column_selector(dtype_include=float)), remainder=flags
    )
    return pipeline.make_pipeline(columns, model).fit(X, y)


def boosting(X: Any, y: np.ndarray, classes: int) -> Any:
    """It finds its number of trees on a fifth of the rows, and then learns all of them."""
    kind, aside = lightgbm.LGBMClassifier if classes else lightgbm.LGBMRegressor, len(y) // 5
    model = kind(n_estimators=1000, learning_rate=0.05, verbose=-1, n_jobs=1)
    stopping = lightgbm.early_stopping(20, verbose=False)
    model.fit(X[aside:], y[aside:], eval_set=[(X[:aside], y[:aside])], callbacks=[stopping])
    return model.set_params(n_estimators=max(model.best_iteration_, 1)).fit(X, y)


def losses(table: Table) -> np.ndarray:
    """Ours, the ridge's and LightGBM's, over the constant's. A refusal counts as infinite."""
    y, classes, cut = table.targets, table.classes, 2 * len(table.targets) // 3

    def loss(model: Any, X: Any) -> float:
        if not classes:
            return np.mean((model.predict(X[cut:]) - y[cut:]) ** 2)
        given = model.predict_proba(X[cut:])[y[cut:, None] == model.classes_]
        return -np.log(np.maximum(given, 1e-7)).mean()

    X, estimator = for_peers(table.features), CTWClassifier() if classes else CTWRegressor()
    constant = dummy.DummyClassifier() if classes else dummy.DummyRegressor()
    peers = [loss(fit(X[:cut], y[:cut], classes), X) for fit in (ridge, boosting)]
    try:
        ours = loss(estimator.fit(table.features[:cut], y[:cut]), table.features)
    except (ValueError, TypeError) as error:
        print(f"{table.name}: {error}", file=sys.stderr)
        ours = np.inf
    return np.maximum(np.divide([ours, *peers], loss(constant.fit(X[:cut], y[:cut]), X)), EXACT)


def summary(found: list[np.ndarray]) -> list[Any]:
    ours, linear, boosted = np.transpose(found)
    best = np.minimum(np.minimum(linear, boosted), 1)
    over_boosted = ours / boosted
    spread = np.exp(np.log(over_boosted).mean()), np.median(over_boosted), over_boosted.max()
    far = f"{np.sum(ours > FAR * best)} of {len(ours)}"
    return [ours.max(), far, np.median(ours / linear), *spread]


def main(seed: int = SEED) -> None:
    warnings.simplefilter("ignore")
    titles = "worst over the constant", f"over {FAR} of the best", "median over the ridge"
    header("tables", *titles, "over LightGBM: mean", "median", "worst")
    for title, tables in groups(seed).items():
        found = []
        for table in tables:
            found.append(losses(table))
            print(table.name, table.features.shape, found[-1].round(3), file=sys.stderr, flush=True)
        show(title, summary(found))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
