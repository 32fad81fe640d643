"""`regressor` and `classifier`, their methods, and the checks that those make."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import Frozen, is_traced, static
from ctw_jax._support import checks
from ctw_jax.learners.base import MAX_BYTES
from ctw_jax.models import programs, readings
from ctw_jax.models.state import Layout, ModelState, spelled
from ctw_jax.models.targets import Label, Number, Target

TREES, DEPTH = 16, 7


class ModelResult(Frozen):
    """What a model's `run` returns.

    Attributes:
      predictions: one for each row, made before that row was learned.
      state: the state after the last row.
    """

    predictions: Array
    state: ModelState


class Model(Frozen):
    """An online model of raw rows. Make one with `regressor` or `classifier`.

    All methods are pure, and work under `jit`, `lax.scan` and `vmap`. A feature that is NaN is
    missing, and a row whose target is NaN is predicted but not learned from.
    """

    target: Target = static()
    trees: int = static()
    depth: int = static()
    seed: Any

    def __repr__(self) -> str:
        return f"{spelled(self.target, self.trees, self.depth)[:-1]}, seed={self.seed})"

    def init(self, features: int, *, max_bytes: float = MAX_BYTES) -> ModelState:
        """Returns the first state for that many `features`. It refuses one over `max_bytes`."""
        features = checks.whole_number("features", features, 1)
        max_bytes = checks.positive("max_bytes", max_bytes, infinite=True)
        dtype = jax.dtypes.canonicalize_dtype(float)
        nodes = self.target.outputs * self.trees * (2 << self.depth)
        if (needed := nodes * (2 * features + 5) * dtype.itemsize) > max_bytes:
            raise ValueError(
                f"{self} on {features:,} features needs {needed:,} bytes ({needed / 2**30:,.1f} "
                f"GiB), over the limit of {max_bytes:,.0f}. Lower the depth (each level doubles "
                "it) or the trees, or raise the limit with init(features, max_bytes=...)"
            )
        return programs.init(
            Layout(self.target, self.trees, self.depth, features), self.seed, dtype
        )

    def predict(self, state: ModelState, x: ArrayLike) -> Array:
        """Returns a number or each class's probability, for one row or each row of a matrix."""
        x = readings.features("x", x, self._features(state), (1, 2))
        return programs.predict(state, readings.readings(x, state.packed.dtype))

    def update(
        self, state: ModelState, x: ArrayLike, y: ArrayLike, *, donate: bool = False
    ) -> ModelState:
        """Returns the state after the row `x` with the target `y`.

        With `donate`, the new state takes over the memory of the old one, which can then no longer
        be used. That saves copying it, which a loop in Python otherwise does for each row.
        """
        x = readings.features("x", x, self._features(state), (1,))
        row = readings.rows(x, readings.targets(self.target, y, ()), state.packed.dtype)
        return (programs.update_in_place if donate else programs.update)(state, row)

    def run(self, X: ArrayLike, y: ArrayLike, state: ModelState | None = None) -> ModelResult:
        """Predicts and then learns each row in order, in one scan. It can resume from `state`."""
        X = readings.features("X", X, None if state is None else self._features(state), (2,))
        state = self.init(X.shape[1]) if state is None else state
        y = readings.targets(self.target, y, X.shape[:1])
        readings.warn_if_coarse(y, state.packed.dtype)
        return ModelResult(*programs.run(state, readings.rows(X, y, state.packed.dtype)))

    def _features(self, state: ModelState) -> int:
        """Returns the number of features, and raises unless `state` is one of this model's."""
        if not isinstance(state, ModelState):
            raise TypeError(f"state must come from init, update or run, got {type(state).__name__}")
        layout = state.layout
        if (layout.target, layout.trees, layout.depth) != (self.target, self.trees, self.depth):
            raise ValueError(f"state is of {state.kind}, but the model is {self}")
        if state.packed.dtype != jax.dtypes.canonicalize_dtype(state.packed.dtype):
            raise ValueError("state is in float64, so it can be used only under jax.enable_x64()")
        if state.packed.ndim != 1:
            raise ValueError("state is a batch; use it under vmap, or pick one with jax.tree.map")
        return layout.features


def regressor(*, trees: int = TREES, depth: int = DEPTH, seed: ArrayLike = 0) -> Model:
    """Makes an online model of a number. The features and the target need no preparation.

    It adds up a line, CTW bettors on random trees, and what the last row suggests.

    >>> X = np.random.default_rng(0).uniform(0, 1000, (3000, 2))
    >>> y = np.abs(X[:, 0] - 500)
    >>> result = regressor().run(X, y)
    >>> bool(np.abs(result.predictions - y)[-500:].mean() < 10)  # A line alone has 125.
    True

    Args:
      trees: how many trees there are. Time and memory grow in proportion.
      depth: how often a tree may split on the way to a leaf. Each level doubles the memory.
      seed: decides which features the trees split.
    """
    return _model(Number(), trees, depth, seed)


def classifier(
    classes: int = 2, *, trees: int = TREES, depth: int = DEPTH, seed: ArrayLike = 0
) -> Model:
    """Makes an online model of a label from 0 to `classes - 1`, which predicts probabilities.

    The other arguments are as in `regressor`. With more than two classes, each has its own `trees`.
    """
    return _model(Label(checks.whole_number("classes", classes, 2)), trees, depth, seed)


def _model(target: Target, trees: int, depth: int, seed: ArrayLike) -> Model:
    trees, depth = checks.whole_number("trees", trees, 1), checks.whole_number("depth", depth)
    if not is_traced(seed):
        seed = np.uint32(checks.whole_number("seed", seed) % 2**32)
    return Model(target, trees, depth, seed)
