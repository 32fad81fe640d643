"""What a `regressor` or a `classifier` found: the features that matter, and its best splits."""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ctw_jax._numerics.printing import printed
from ctw_jax.analysis.probing import Effect, Probe
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule.parts import Parts
from ctw_jax.models.rule.splits import Node
from ctw_jax.models.state import ModelState

_MOST_ROWS = 12  # A printed table then fits on one screen.
_NO_BETTER = 0.99  # A model with this share of the constant's loss may have it by chance.


@dataclasses.dataclass(frozen=True)
class EarningSplit:
    """One split. Several trees may have the very same one, and their earnings then add up.

    Attributes:
      feature: the name of the feature that it splits.
      threshold: where it splits it, in the feature's own units.
      within: the conditions on the way from the root, such as "hour > 6.5".
      earned: how much more log wealth its two sides won than the node did by itself.
      output: the class that earned it, if there are more than two, and otherwise 0.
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
class LabelEffect:
    """One category or word that matters.

    Attributes:
      feature: the name of its column.
      label: its code, or None for a gap. An estimator gives its text, if it remembers that.
      effect: how far the mean prediction moves if all rows get this category. For a classifier,
        that is the probability of the class which moves most.
      share: the share of the rows that have it.
      output: that class, if there are more than two, and otherwise 0.
    """

    feature: str
    label: int | str | None
    effect: float
    share: float
    output: int


@dataclasses.dataclass(frozen=True)
class ModelExplanation:
    """What a model has found.

    Attributes:
      names: the name of each feature.
      importances: how far the prediction moves on average when one feature of a row takes its
        value from another row. For a classifier, that is the probability which moves between
        classes. The rows are made up, to be like those that the model has learned from.
      slopes: the median slope of those moves, `[outputs, features]`, in the features' own units. A
        classifier's are those of its logits, and a Poisson model's those of its log. A column of
        categories has NaN.
      splits: the splits that earned the most, best first.
      carry: the weights on the last row's error, and on its target less this row's fit. They
        say how much a prediction leans on the row before it.
      labels: the categories with the largest effects over all their rows.
      words: the words or other sparse features that explain most. The effect of one is that on rows
        which have no other.
      pairs: how far it trusts what pairs of categories add to their own effects, from 0 to 1.
      loss: its recent mean loss on rows that it had not yet learned, outliers aside. That is the
        squared error, the log loss or Poisson's deviance. After `fit`, it is that of the held-out
        rows.
      baseline_loss: the same for the running mean or the base rate. Both are NaN until a model
        has had rows after its first batch.
    """

    names: tuple[str, ...]
    importances: np.ndarray
    slopes: np.ndarray
    splits: tuple[EarningSplit, ...]
    carry: tuple[float, float]
    labels: tuple[LabelEffect, ...] = ()
    words: tuple[LabelEffect, ...] = ()
    pairs: float = 0.0
    loss: float = 0.0
    baseline_loss: float = 0.0

    def ranked(self, count: int) -> np.ndarray:
        """Ranks the features by their importance.

        Args:
          count: how many of them are wanted.

        Returns:
          Their places, with the most important first.
        """
        return np.argsort(-self.importances, kind="stable")[:count]

    def __str__(self) -> str:
        single = len(self.slopes) == 1
        lines = [f"Loss on new rows {self.loss:.4g}, and a constant's {self.baseline_loss:.4g}"]
        if math.isnan(self.loss):
            lines = ["It has had no new rows yet by which to judge its loss."]
        if self.loss >= _NO_BETTER * self.baseline_loss:
            lines += ["The model is no better than the constant, so what follows may be noise."]
        lines += ["", f"{'importance':>10} {'slope' * single:>10}  feature"]
        for j in self.ranked(_MOST_ROWS):
            slope = f"{self.slopes[0, j]:+.3g}" if single and np.isfinite(self.slopes[0, j]) else ""
            lines.append(f"{self.importances[j]:>10.3g} {slope:>10}  {self.names[j]}")
        for title, effects in [("category", self.labels), ("word", self.words)]:
            if effects:
                lines += ["", f"{'effect':>10} {'rows':>10}  {title}"]
            for label in effects:
                name = f"{label.feature}={'(missing)' if label.label is None else label.label}"
                name += f" (class {label.output})" * (not single)
                lines.append(f"{label.effect:>+10.3g} {label.share:>10.1%}  {name}")
        if self.pairs:
            lines += ["", f"Weight on pairs of categories {self.pairs:.2f}"]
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
        return printed(lines)


def explain_model(
    state: ModelState,
    names: Sequence[str] | None,
    spell: Callable[[int, int], int | str] = lambda feature, code: code,
    spell_word: Callable[[int], tuple[str, int | str]] = lambda index: ("sparse", index),
    words_of: Callable[[int], Sequence[int]] = lambda feature: (),
) -> ModelExplanation:
    """Reads a model's state.

    Args:
      state: the state.
      names: those of its features.
      spell: names a category, from the place of its column and its code.
      spell_word: names a sparse feature and its column, from the remainder of its index.
      words_of: gives the places of the sparse features that belong to a column of categories.
    """
    layout, count = state.layout, state.layout.features
    names = tuple(f"x{j}" for j in range(count)) if names is None else tuple(map(str, names))
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries for {count} features")
    importances, slopes = np.zeros(count), np.zeros((layout.target.outputs, count))
    slopes[:, list(layout.categorical)] = np.nan
    parts, labels, words = jax.device_get(state.parts()), [], []
    if parts.clock.rows:
        probe = Probe(state)
        for place in layout.numeric:
            importances[place], slopes[:, place] = probe.number(place)
        for place in layout.categorical:
            importances[place] = probe.importance([place], words_of(place))
        for effect in probe.categories(_MOST_ROWS):
            label = None if effect.code is None else spell(effect.feature, effect.code)
            labels.append(_named(effect, names[effect.feature], label))
        words = [_named(own, *spell_word(own.code or 0)) for own in probe.words(_MOST_ROWS)]
    pairs = float(parts.terms["pairs"].gate) if "pairs" in parts.terms else 0.0
    error, target, _ = parts.autoregression.weights.tolist()
    splits = _best_splits(layout, parts, names)
    loss, baseline_loss = (miss**2 for miss in parts.floor.misses.tolist())
    found = names, importances, slopes, splits, (error, target), tuple(labels), tuple(words)
    if parts.floor.rounds <= 1 and math.isclose(loss, baseline_loss, rel_tol=1e-4):
        loss = baseline_loss = math.nan  # A first batch is served before anything is learned.
    return ModelExplanation(*found, pairs, loss, baseline_loss)


def _named(effect: Effect, column: str, label: int | str | None) -> LabelEffect:
    output = int(np.abs(effect.moves).argmax())
    return LabelEffect(column, label, float(effect.moves[output]), effect.share, output)


def _tree_columns(
    layout: Layout, parts: Parts, names: Sequence[str]
) -> dict[int, tuple[str, float]]:
    """The name and the origin of each column that the trees see, by its place."""
    origins = parts.columns.origin.reading.astype(float).sum(axis=0).tolist()
    numeric = [names[j] for j in layout.numeric] or [""]
    numeric = [view for name in numeric for view in (name, f"log {name}")[: layout.target.views]]
    columns = {place: (name, origins[place]) for place, name in enumerate(numeric)}

    offered, outputs = parts.terms["trees"].splits.offered, layout.target.outputs
    categories = dict(enumerate(names[j] for j in layout.categorical))
    for category, name in (categories | {offered.categories: "the words"}).items():
        for output in range(outputs):
            on_class = f" on class {output}" * (outputs > 1)
            columns[offered.effect(category, output)] = f"the effect of {name}{on_class}", 0.0
    return columns


def _best_splits(layout: Layout, parts: Parts, names: Sequence[str]) -> tuple[EarningSplit, ...]:
    trees = parts.terms["trees"]
    shape, columns = trees.splits.shape, _tree_columns(layout, parts, names)
    nodes = Node.of(trees.splits.table.reshape(layout.trees, shape.firsts[-1], -1))
    log_betas = np.asarray(trees.bettors.table[:, : layout.target.outputs, -1], float)
    earnings = _earnings(shape, log_betas.T.reshape(-1, *nodes.split.shape))
    earnings *= _live_splits(shape, np.asarray(nodes.split))
    best = np.argsort(-earnings, axis=None, kind="stable")[: _MOST_ROWS * layout.trees]

    def cut(tree: int, row: int) -> tuple[str, float]:
        candidate = tree, row, int(nodes.split[tree, row]) - 1
        name, origin = columns[int(nodes.columns[candidate])]
        return name, origin + float(nodes.first[candidate] + nodes.second[candidate]) / 2

    def described(output: int, tree: int, row: int) -> EarningSplit:
        path = [(row >> k) & 1 for k in range(row.bit_length() - 1)]
        # A later condition on the same side of the same feature makes the earlier one needless.
        bounds = {}
        for k, branch in enumerate(path):
            name, threshold = cut(tree, shape.row(tuple(path[:k])))
            bounds[name, branch] = f"{name} {('<=', '>')[branch]} {_number(threshold)}"
        return EarningSplit(*cut(tree, row), tuple(bounds.values()), 0.0, output)

    totals: collections.Counter[EarningSplit] = collections.Counter()
    for place in np.column_stack(np.unravel_index(best, earnings.shape)).tolist():
        if earnings[tuple(place)] > 0:
            totals[described(*place)] += earnings[tuple(place)].item()
    return tuple(dataclasses.replace(s, earned=e) for s, e in totals.most_common(_MOST_ROWS))


def _live_splits(shape: TreeShape, splits: np.ndarray) -> np.ndarray:
    """Marks the splits that rows reach. A node that splits anew leaves its grandchildren behind."""
    live = splits > 0
    for k in range(1, shape.depth + 1):
        live[:, shape.level(k)] &= np.tile(live[:, shape.level(k - 1)], 2)
    return live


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
