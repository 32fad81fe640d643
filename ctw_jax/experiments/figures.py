"""The paper's three kinds of figure, each with repeating the last target as a baseline."""

from typing import TYPE_CHECKING

import numpy as np

from ctw_jax.analysis.plots import new_figure
from ctw_jax.experiments.grid import COMBINED, DEPTHS, PER_QUANTIZER, Losses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {
    "kt": "KT",
    "ogd": "OGD, best rate",
    "dfeg": "DFEG",
    "adanormal": "AdaNormal",
    "ctw": "CTW",
    "tree_addition": "tree addition",
    "kt_addition": "KT, added",
    "kt_mixture": "KT, mixed",
    "ctw_addition": "CTW, added",
    "ctw_mixture": "CTW, mixed (forest)",
}
_COLORS = {method: f"C{i}" for i, method in enumerate(_LABELS)}


def ogd_rates(losses: Losses, baseline: float, title: str) -> "Figure":
    """Plots OGD's loss against its rate, with a panel for each quantizer and a line a depth."""
    figure, panels = _panels(losses, f"{title}: per-state OGD")
    for axis, axes in panels.items():
        for depth, by_rate in losses["ogd"][axis].items():
            axes.plot(*_curve(by_rate), ".-", label=f"depth {depth}")
        axes.set_xscale("log")
        _finish(axes, baseline, "learning rate")
    return _with_legend(figure)


def per_quantizer(losses: Losses, baseline: float, title: str) -> "Figure":
    """Plots each method's loss against the depth, with a panel for each quantizer."""
    figure, panels = _panels(losses, f"{title}: one quantizer at a time")
    for axis, axes in panels.items():
        for method in PER_QUANTIZER:
            curve = _curve(losses[method][axis])
            axes.plot(*curve, ".-", color=_COLORS[method], label=_LABELS[method])
        axes.set_xticks(DEPTHS)
        _finish(axes, baseline, "depth")
    return _with_legend(figure)


def summary(losses: Losses, baseline: float, title: str) -> "Figure":
    """Plots the combined learners beside each method on its best quantizer in hindsight."""
    figure = new_figure(9, 5)
    axes = figure.subplots()
    for method in PER_QUANTIZER:
        depths, best = np.min([_curve(by_depth) for by_depth in losses[method].values()], axis=0)
        label = f"{_LABELS[method]}, best quantizer"
        axes.plot(depths, best, ".--", color=_COLORS[method], label=label)
    for method in COMBINED:
        axes.plot(*_curve(losses[method]), "o-", color=_COLORS[method], label=_LABELS[method])
    axes.set(title=title, ylabel="cumulative absolute loss", xticks=DEPTHS)
    _finish(axes, baseline, "depth")
    return _with_legend(figure)


def _curve(cells: Losses) -> tuple[list[float], list[float]]:
    """Returns the keys as numbers, and their losses. A cell with several rates gives its least."""
    values = [min(cell.values()) if isinstance(cell, dict) else cell for cell in cells.values()]
    return [float(key) for key in cells], values


def _panels(losses: Losses, title: str) -> tuple["Figure", dict[str, "Axes"]]:
    figure, panels = new_figure(15, 7), {}
    for i, axis in enumerate(losses["kt"]):
        first = figure.axes[0] if i else None
        panels[axis] = figure.add_subplot(2, 4, i + 1, title=f"axis {axis}", sharey=first)
    figure.suptitle(title)
    figure.supylabel("cumulative absolute loss")
    return figure, panels


def _finish(axes: "Axes", baseline: float, xlabel: str) -> None:
    axes.axhline(baseline, color="black", linestyle=":", label="repeat the last target")
    axes.set_xlabel(xlabel)
    axes.grid(alpha=0.3)


def _with_legend(figure: "Figure") -> "Figure":
    for axes in figure.axes:
        axes.set_ylim(bottom=0)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure
