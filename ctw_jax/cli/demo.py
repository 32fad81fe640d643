"""Compare `regressor` with KT, the paper's CTW and the last target, in a table and a plot."""

import argparse
from pathlib import Path

import jax
import numpy as np
from jax.typing import ArrayLike

import ctw_jax as cj
from ctw_jax.analysis.plots import new_figure
from ctw_jax.datasets.files import folder
from ctw_jax.datasets.uci import BEIJING, METRO, raw_metro

_DEPTH = 7  # This is deep enough to show what contexts gain, and runs in a second or two.
_FIRST_PLOTTED = 99  # The mean error of the first rounds would dwarf the rest of the plot.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default="demo.png", help="the plot (default: demo.png)")
    parser.add_argument("--data-dir", help="the data sets' folder (default: $CTW_JAX_DATA)")


def main(options: argparse.Namespace) -> None:
    figure = new_figure(8, 5)
    title, (x, y), raw = _data(options.data_dir)
    quantizer = cj.axis_quantizer(-1)  # The last feature is a bias, so this is the error's sign.
    learners = {
        "KT": cj.kt(),
        f"KT, Markov depth {_DEPTH}": cj.kt(cj.markov(_DEPTH, quantizer)),
        f"CTW, depth {_DEPTH}": cj.ctw(_DEPTH, quantizer),
        f"forest, depth {_DEPTH}": cj.forest(_DEPTH),
    }
    print(f"Data: {title}, {len(y):,} rounds\n\n{'learner':<22}{'mean absolute error':>20}")
    axes, rounds = figure.subplots(), np.arange(1, len(y) + 1)

    def show(name: str, errors: ArrayLike) -> None:
        sizes = np.abs(np.asarray(errors, float))
        print(f"{name:<22}{sizes.mean():>20,.3f}", flush=True)
        line = "--" if name.startswith("forest") else "-"  # It often lies on top of CTW.
        means = sizes.cumsum() / rounds
        axes.plot(rounds[_FIRST_PLOTTED:], means[_FIRST_PLOTTED:], line, label=name)

    for name, learner in learners.items():
        with jax.enable_x64():
            show(name, cj.run(learner, cj.losses.absolute, 0 * x[0], (x, y)).losses)
    show("repeat the last target", np.diff(y, prepend=0))
    show("regressor", y - cj.regressor().run(x if raw is None else raw, y).predictions)
    if raw is not None:
        print("\nThe learners have the paper's features, and the regressor has raw ones: the")
        print("temperature, rain, clouds, hour and weekday.")
    axes.set(title=title, xlabel="round", ylabel="mean absolute error so far", ylim=(0, None))
    axes.legend()
    figure.savefig(options.out)
    print(f"\nPlot: {options.out}")


def _data(data_dir: str | None) -> tuple[str, tuple[np.ndarray, np.ndarray], np.ndarray | None]:
    """Returns a title, the data as the paper prepares it, and any raw features."""
    if METRO.find(data_dir):
        data = cj.datasets.metro(data_dir, download=False)
        return "real, Metro traffic volume", data, raw_metro(data_dir)
    if BEIJING.find(data_dir):
        return "real, Beijing PM2.5", cj.datasets.beijing(data_dir, download=False), None
    print(f"Neither of the paper's data sets is in {folder(data_dir)}.")
    print("The source that stands in for them is made for the paper's CTW, which wins on it.")
    return "synthetic tree source", cj.datasets.tree_source().data, None
