"""Run the paper's whole experiment on one data set, and write losses.json and its figures."""

import argparse
import json
from pathlib import Path

from ctw_jax import datasets
from ctw_jax._support.extras import require
from ctw_jax.experiments import figures, grid


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", choices=["metro", "beijing"])
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument("--data-dir", help="the data sets' folder (default: $CTW_JAX_DATA)")


def main(options: argparse.Namespace) -> None:
    require("matplotlib")  # If it is missing, say so before the long work and not after.
    x, y = getattr(datasets, options.dataset)(options.data_dir)
    options.out.mkdir(parents=True, exist_ok=True)
    with require("tqdm").tqdm(total=len(grid.STEPS), desc=options.dataset, unit="sweep") as bar:
        losses = grid.cumulative_losses((x, y), bar.update)
    (options.out / "losses.json").write_text(json.dumps({options.dataset: losses}, indent=1))
    baseline = grid.repeat_last_loss(y)
    for draw in (figures.ogd_rates, figures.per_quantizer, figures.summary):
        figure = draw(losses, baseline, options.dataset.capitalize())
        figure.savefig(options.out / f"{draw.__name__}.png")
    deepest = str(grid.DEPTHS[-1])
    print(f"Cumulative absolute loss at depth {deepest}:")
    for method in grid.COMBINED:
        print(f"  {method:<24}{losses[method][deepest]:>14,.0f}")
    print(f"  {'repeat the last target':<24}{baseline:>14,.0f}")
    print(f"Wrote losses.json and three figures to {options.out}")
