"""The paper's three kinds of figure, each with repeating the last target as a baseline."""

from typing import TYPE_CHECKING

import numpy as np

from ctw_jax.experiments.grid import COMBINED, DEPTHS, PER_QUANTIZER, Losses
from ctw_jax.plots import new_figure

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
    """Per-state OGD against its learning rate: a panel a quantizer, a line a depth."""
    figure, panels = _panels(losses, f"{title}: per-state OGD")
    for axis, axes in panels.items():
        for depth, by_rate in losses["ogd"][axis].items():
            axes.plot(*_curve(by_rate), ".-", label=f"depth {depth}")
        axes.set_xscale("log")
        _finish(axes, baseline, "learning rate")
    return _with_legend(figure)


def per_quantizer(losses: Losses, baseline: float, title: str) -> "Figure":
    """Each method against the depth: a panel a quantizer."""
    figure, panels = _panels(losses, f"{title}: one quantizer at a time")
    for axis, axes in panels.items():
        for method in PER_QUANTIZER:
            curve = _curve(losses[method][axis])
            axes.plot(*curve, ".-", color=_COLORS[method], label=_LABELS[method])
        axes.set_xticks(DEPTHS)
        _finish(axes, baseline, "depth")
    return _with_legend(figure)


def summary(losses: Losses, baseline: float, title: str) -> "Figure":
    """The combined learners, against each method on the quantizer that is best in hindsight."""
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
    """The keys as numbers and their losses. Where a cell has one loss per rate, the least."""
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
