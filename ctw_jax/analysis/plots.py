"""Pictures of what a learner found. They need matplotlib, which is imported on first use."""

from typing import TYPE_CHECKING

import numpy as np

from ctw_jax._support.extras import require
from ctw_jax.analysis.explanation import Explanation, Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 24  # With more members or leaves than this, their labels would be too small to read.


def new_figure(width: float, height: float) -> "Figure":
    """Makes a figure that needs no display, and leaves pyplot's global state alone."""
    return require("matplotlib.figure").Figure(figsize=(width, height), layout="constrained")


def plot_explanation(explanation: Explanation, figure: "Figure | None" = None) -> "Figure":
    """Draws the members' weights and the most probable tree, on `figure` or on a new one.

    Save the result with its `savefig`. Of a large tree it draws the most visited leaves.
    """
    tree, several = explanation.tree, len(explanation.names) > 1
    rows = max(
        min(len(explanation.names), _MOST_ROWS), min(len(tree.leaves), _MOST_ROWS) if tree else 0
    )
    figure = new_figure(12, 1.8 + 0.28 * rows) if figure is None else figure
    widths = [1] * several + [2, 1] * (tree is not None)
    axes = list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])
    if several:
        _draw_weights(axes.pop(0), explanation)
    if tree is not None:
        _draw_tree(axes[0], axes[1], tree)
    return figure


def _draw_weights(axes: "Axes", explanation: Explanation) -> None:
    shown = np.sort(np.argsort(-explanation.weights)[:_MOST_ROWS])
    axes.barh([explanation.names[i] for i in shown], explanation.weights[shown])
    axes.invert_yaxis()
    axes.set(title="Weight of each member", xlim=(0, 1))


def _draw_tree(axes: "Axes", bets: "Axes", tree: Tree) -> None:
    leaves = sorted(tree.busiest(_MOST_ROWS), key=lambda leaf: leaf.suffix[::-1])

    def height(suffix: str) -> float:
        return float(np.mean([i for i, leaf in enumerate(leaves) if leaf.suffix.endswith(suffix)]))

    for suffix in {leaf.suffix[i:] for leaf in leaves for i in range(len(leaf.suffix))}:
        x, y = len(suffix), height(suffix)
        color = "tab:blue" if suffix[0] == "+" else "tab:orange"
        axes.plot([x - 1, x - 1, x], [height(suffix[1:]), y, y], color=color)
        axes.text(x - 0.5, y, suffix[0], color=color, ha="center", va="bottom")
    for i, leaf in enumerate(leaves):
        label = (
            f"  {leaf.suffix or '(any)'}: {leaf.visits:,} visits, posterior {leaf.posterior:.2f}"
        )
        axes.plot(len(leaf.suffix), i, "o", color="black", markersize=4)
        axes.text(len(leaf.suffix), i, label, va="center", fontsize=8, family="monospace")
    depth = max(1, *(len(leaf.suffix) for leaf in leaves))
    part = f"{len(leaves)} most visited of " * (len(leaves) < len(tree.leaves))
    axes.set(
        title=f"Most probable tree ({part}{len(tree.leaves):,} leaves)",
        xlabel="rounds into the past",
        xlim=(-0.2, 2.3 * depth),
        xticks=range(depth + 1),
        ylim=(len(leaves) - 0.5, -0.5),
        yticks=[],
    )
    axes.spines[["left", "top", "right"]].set_visible(False)

    values = np.stack([leaf.bet for leaf in leaves])
    limit = np.abs(values).max() or 1.0
    image = bets.imshow(values, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
    bets.set(title="Each leaf's bet", xlabel="coordinate", yticks=[])
    bets.locator_params(axis="x", integer=True, min_n_ticks=1)
    bets.figure.colorbar(image, ax=bets)
