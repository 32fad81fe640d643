"""Pictures of what a learner found. They need matplotlib, which is imported on first use."""

from typing import TYPE_CHECKING

import numpy as np

from ctw_jax._numerics.printing import printable
from ctw_jax._support.extras import require
from ctw_jax.analysis.explanation import Explanation
from ctw_jax.analysis.features import ModelExplanation
from ctw_jax.analysis.policy import Policy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 32  # With more members or leaves than this, their labels would be too small to read.


def new_figure(width: float, height: float) -> "Figure":
    """Makes a figure that needs no display, and leaves pyplot's global state alone."""
    return require("matplotlib.figure").Figure(figsize=(width, height), layout="constrained")


def plot_explanation(
    explanation: Explanation | ModelExplanation, figure: "Figure | None" = None
) -> "Figure":
    """Draws what `explain` returned, on `figure` or on a new one.

    For a model it draws the features and the splits. For a learner it draws the members' weights
    and the policy, and of a large policy the most visited leaves.

    Args:
      explanation: an `Explanation` or a `ModelExplanation`.
      figure: a matplotlib figure to draw on. By default a new one is made.

    Returns:
      The matplotlib figure. Save it with its `savefig`.
    """
    if isinstance(explanation, ModelExplanation):
        return _draw_model(new_figure(12, 4.5) if figure is None else figure, explanation)
    policy, several = explanation.policy, len(explanation.names) > 1
    rows = min(max(len(explanation.names), len(policy.leaves) if policy else 0), _MOST_ROWS)
    figure = new_figure(12, 1.8 + 0.28 * rows) if figure is None else figure
    widths = [1] * several + [2, 1] * (policy is not None)
    axes = list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
    if several:
        _draw_weights(axes.pop(0), explanation)
    if policy is not None:
        source = f" of {explanation.names[policy.member]}" * several
        _draw_tree(axes[0], policy, _literal(f"Policy{source}"))
        _draw_actions(axes[1], policy)
    return figure


def _literal(text: object) -> str:
    """Users' text as matplotlib must get it, which reads a formula between two dollar signs."""
    return printable(str(text)).replace("$", r"\$")


def _draw_model(figure: "Figure", explanation: ModelExplanation) -> "Figure":
    features, splits = figure.subplots(1, 2, width_ratios=[1, 2])
    shown = explanation.ranked(_MOST_ROWS // 2)
    names = [_literal(explanation.names[j]) for j in shown]
    features.barh(range(len(shown)), explanation.importances[shown], tick_label=names)
    features.set(title="Features", xlabel="mean change of the prediction")
    earnings = [split.earned for split in explanation.splits]
    splits.barh(range(len(earnings)), earnings, color="tab:orange", alpha=0.4)
    for i, split in enumerate(explanation.splits):
        splits.text(0, i, _literal(f" {split.label}"), va="center", fontsize=8, clip_on=True)
    splits.set(title="The splits that earned the most", xlabel="log wealth", yticks=[])
    features.invert_yaxis()
    splits.invert_yaxis()
    return figure


def _draw_weights(axes: "Axes", explanation: Explanation) -> None:
    shown = np.sort(np.argsort(-explanation.weights)[:_MOST_ROWS])
    axes.barh([_literal(explanation.names[i]) for i in shown], explanation.weights[shown])
    axes.invert_yaxis()
    axes.set(title="Weight of each member", xlim=(0, 1))


def _draw_tree(axes: "Axes", policy: Policy, title: str) -> None:
    leaves = policy.busiest(_MOST_ROWS)
    paths = [leaf.branches for leaf in leaves]

    def height(node: tuple[str, ...]) -> float:
        return float(np.mean([i for i, path in enumerate(paths) if path[: len(node)] == node]))

    for node in {path[: k + 1] for path in paths for k in range(len(path))}:
        x, y = len(node), height(node)
        color = "tab:orange" if node[-1] == "-" else "tab:blue"
        axes.plot([x - 1, x - 1, x], [height(node[:-1]), y, y], color=color)
        axes.text(x - 0.5, y, _literal(node[-1]), color=color, ha="center", va="bottom", fontsize=8)
    for i, leaf in enumerate(leaves):
        label = _literal(f"  {leaf.label}: {leaf.visits:,} visits")
        axes.plot(len(leaf.branches), i, "o", color="black", markersize=4)
        axes.text(len(leaf.branches), i, label, va="center", fontsize=8, family="monospace")
    depth = max(1, *map(len, paths))
    part = f"{len(leaves)} most visited of " * (len(leaves) < len(policy.leaves))
    axes.set(
        title=f"{title} ({part}{len(policy.leaves):,} contexts)",
        xlabel="depth",
        xlim=(-0.2, 2.3 * depth),
        xticks=range(depth + 1),
        ylim=(len(leaves) - 0.5, -0.5),
        yticks=[],
    )
    axes.spines[["left", "top", "right"]].set_visible(False)


def _draw_actions(axes: "Axes", policy: Policy) -> None:
    values = np.stack([leaf.flat_action.real for leaf in policy.busiest(_MOST_ROWS)]).astype(float)
    limit = np.abs(values).max() or 1.0
    image = axes.imshow(values, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
    axes.set(title="The action in each context", xlabel="coordinate", yticks=[])
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.figure.colorbar(image, ax=axes)
