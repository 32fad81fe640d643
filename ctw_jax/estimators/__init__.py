"""`regressor` and `classifier` as scikit-learn estimators. They need the `sklearn` extra.

A table goes through four stages on its way to the model.

    frames       any container    to a matrix of cells
    kinds        a column's cells to its kind, and to the numbers and categories that they stand for
    categories   a category       to its code
    reader       all the columns  to the model's features
"""

from ctw_jax._support.extras import require

require("sklearn", "sklearn")
require("pandas", "sklearn")
require("narwhals", "sklearn")
require("babel", "sklearn")

import ctw_jax.upgrades.estimators  # noqa: E402, F401  # Unpickling needs its converter.
from ctw_jax.estimators.online import CTWClassifier, CTWRegressor  # noqa: E402

__all__ = ["CTWClassifier", "CTWRegressor"]
