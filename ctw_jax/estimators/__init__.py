"""`regressor` and `classifier` as scikit-learn estimators. They need the `sklearn` extra."""

from ctw_jax._support.extras import require

require("sklearn", "sklearn")
require("pandas", "sklearn")

from ctw_jax.estimators.online import CTWClassifier, CTWRegressor  # noqa: E402

__all__ = ["CTWClassifier", "CTWRegressor"]
