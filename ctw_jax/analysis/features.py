"""What a `regressor` or a `classifier` found: the features that matter, and its best splits."""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax

from ctw_jax.contexts.shape import TreeShape
from ctw_jax.contexts.splits import Split
from ctw_jax.models import readings, rule
from ctw_jax.models.rule import Parts
from ctw_jax.models.state import ModelState

_MOST_ROWS = 12  # A printed table then fits on one screen.
_PROBES = 16_000  # The importances come from about this many predictions, and from 16 a feature.
_MOST_PROBES = 1000  # No feature needs more than this many.


@dataclasses.dataclass(frozen=True)
class EarningSplit:
    """One split. Several trees may have the very same one, and their earnings then add up.

    Attributes:
      feature: the name of the feature that it splits.
      threshold: where it splits it, in the feature's own units.
      within: the conditions on the way from the root, such as "hour > 6.5".
      earned: how much more log wealth its two sides won than the node did by itself.
      output: the class whose tree has it, if there are more than two, and otherwise 0.
    """

    feature: str
    threshold: float
    within: tuple[str, ...]
    earned: float
    output: int

    @property
    def label(self) -> str:
        """The split in words."""
        where = f", where {' and '.join(self.within)}" if self.within else ""
        return f"{self.feature} at {_number(self.threshold)}{where}"


@dataclasses.dataclass(frozen=True)
class ModelExplanation:
    """What a model has found.

    Attributes:
      names: the name of each feature.
      importances: how far the prediction moves on average when one feature alone is drawn anew.
        For a classifier, that is the probability which moves between classes. The features are
        drawn independently, with their own means and deviations.
      slopes: the line's slope on each feature, `[outputs, features]`, in their own units.
      splits: the splits that earned the most, best first.
      carry: the weights on the last row's error, and on its target less this row's fit. They
        say how much a prediction leans on the row before it.
    """

    names: tuple[str, ...]
    importances: np.ndarray
    slopes: np.ndarray
    splits: tuple[EarningSplit, ...]
    carry: tuple[float, float]

    def ranked(self, count: int) -> np.ndarray:
        """Returns the places of the `count` most important features, in that order."""
        return np.argsort(-self.importances, kind="stable")[:count]

    def __str__(self) -> str:
        single = len(self.slopes) == 1
        lines = [f"{'importance':>10} {'slope' * single:>10}  feature"]
        for j in self.ranked(_MOST_ROWS):
            slope = f"{self.slopes[0, j]:+.3g}" * single
            lines.append(f"{self.importances[j]:>10.3g} {slope:>10}  {self.names[j]}")
        lines += ["", f"{'earned':>10}  split" if self.splits else "No split has earned anything."]
        for split in self.splits:
            lines.append(
                f"{split.earned:>10.1f}  {split.label}" + f" (class {split.output})" * (not single)
            )
        error, target = self.carry
        lines += [
            "",
            f"Weight on the last error {error:+.2f}, and on the last target {target:+.2f}",
        ]
        return "\n".join(lines)


def explain_model(state: ModelState, names: Sequence[str] | None) -> ModelExplanation:
    """Reads a model's state. `names` are those of its features."""
    count = state.layout.features
    names = tuple(f"x{j}" for j in range(count)) if names is None else tuple(map(str, names))
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries for {count} features")
    with jax.enable_x64(state.packed.dtype == np.float64):
        parts = jax.device_get(state).parts()
        origin = parts.columns.origin.reading.astype(float).sum(axis=0)
        deviations = np.asarray(parts.line.covariance.deviations(), float)
        importances = _importances(state, origin + parts.columns.mean, deviations)
    slopes, (error, target) = parts.line.weights[:, :-1], parts.carry.weights.tolist()
    splits = _best_splits(parts, names, origin)
    return ModelExplanation(names, importances, np.asarray(slopes), splits, (error, target))


def _importances(state: ModelState, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    count = min(max(_PROBES // len(means), 16), _MOST_PROBES)
    rows, others = np.random.default_rng(0).normal(means, deviations, (2, count, len(means)))

    def fits(rows: np.ndarray) -> np.ndarray:
        return np.asarray(_fits(state, readings.readings(rows, state.packed.dtype)), float)

    before, places = fits(rows), np.arange(len(means))
    moves = [np.abs(fits(np.where(places == j, others, rows)) - before).sum() for j in places]
    # Among several outputs, what one class loses another gains, so it would count twice.
    return np.array(moves) / count / min(before.shape[1], 2)


@jax.jit
def _fits(state: ModelState, rows: Array) -> Array:
    """What the line and the trees predict. The carry is left out, as it knows no features."""
    parts = state.parts()
    return lax.map(lambda x: rule.guess(state.layout.target, parts, x).fits[1], rows)


def _best_splits(
    parts: Parts, names: Sequence[str], origin: np.ndarray
) -> tuple[EarningSplit, ...]:
    shape, nodes = parts.trees.splits.shape, Split.of(parts.trees.splits.table)
    earnings = _earnings(shape, np.asarray(parts.trees.log_betas, float)) * (nodes.feature >= 0)
    best = np.argsort(-earnings, axis=None, kind="stable")[: _MOST_ROWS * earnings.shape[1]]

    def cut(node: tuple[int, int, int]) -> tuple[str, float]:
        j = int(nodes.feature[node])
        return names[j], float(origin[j] + nodes.centre[node][j])

    def described(output: int, tree: int, row: int) -> EarningSplit:
        path = [(row >> k) & 1 for k in range(row.bit_length() - 1)]
        # A later condition on the same side of the same feature makes the earlier one needless.
        bounds = {}
        for k, branch in enumerate(path):
            name, threshold = cut((output, tree, shape.row(tuple(path[:k]))))
            bounds[name, branch] = f"{name} {('<=', '>')[branch]} {_number(threshold)}"
        return EarningSplit(*cut((output, tree, row)), tuple(bounds.values()), 0.0, output)

    totals: collections.Counter[EarningSplit] = collections.Counter()
    for place in np.column_stack(np.unravel_index(best, earnings.shape)).tolist():
        if earnings[tuple(place)] > 0:
            totals[described(*place)] += earnings[tuple(place)].item()
    return tuple(dataclasses.replace(s, earned=e) for s, e in totals.most_common(_MOST_ROWS))


def _earnings(shape: TreeShape, log_betas: np.ndarray) -> np.ndarray:
    """The log wealth of each node's two children, as leaves, less that of the node as a leaf.

    A log beta compares the node with its children's whole subtrees. A subtree has the wealth of its
    root times (1 + 1 / beta) / 2, and that factor is taken out.
    """
    subtrees = np.logaddexp(0, -log_betas) - np.log(2)
    earnings = np.zeros_like(log_betas)
    for k in range(shape.depth):
        children = subtrees[..., shape.level(k + 1)].reshape(*log_betas.shape[:-1], 2, -1)
        earnings[..., shape.level(k)] = -log_betas[..., shape.level(k)] - children.sum(axis=-2)
    return earnings


def _number(value: float) -> str:
    """Four digits, or more where those would hide whole units, as of a year or a Unix time."""
    return f"{value:.1f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
