"""The models' `run` and `ctw-jax fit` on two versions of jax, which take turns.

The argument is the Python of another environment, which has the package with its `cli` extra.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import ctw_jax as cj
from ctw_jax.datasets.uci import METRO

from printing import header, show
from timing import side_by_side

TURNS, ROWS = 5, 6000
X = np.random.default_rng(0).normal(size=(ROWS, 10))
Y = X[:, 0] * X[:, 1] + X[:, 2]
RUNS = {
    "`run`, 10 features": lambda: cj.regressor().run(X, Y),
    "`run`, 2 classes": lambda: cj.classifier(2).run(X, Y > 0),
    "`run`, 3 categorical columns": lambda: cj.regressor(categorical=(3, 4, 5)).run(X.round(), Y),
}


def printed(python: str, code: str) -> str:
    return subprocess.check_output([python, "-c", code], cwd=Path(__file__).parent, text=True)


def print_runs() -> None:
    print(*side_by_side(RUNS, repeats=7).values())


def run_seconds(python: str) -> list[float]:
    """The time of each of `RUNS`, once it has been compiled."""
    return list(map(float, printed(python, "import jax_versions as v; v.print_runs()").split()))


def fit_seconds(python: str) -> list[float]:
    """The time of a whole process, which includes compiling."""
    table = METRO.find(None)
    with tempfile.TemporaryDirectory() as folder:
        command = python, "-m", "ctw_jax", "fit", table, "--target", "traffic_volume"
        start = time.perf_counter()
        subprocess.run(
            [*command, "--out", Path(folder, "out.csv")], check=True, capture_output=True
        )
        return [time.perf_counter() - start]


def compare(names: list[str], measure: Callable, pythons: list[str]) -> None:
    turns = [[measure(python) for python in pythons] for _ in range(TURNS)]
    for name, own, other in zip(names, *np.median(turns, axis=0), strict=True):
        show(name, [own, other, other / own])


if __name__ == "__main__":
    cj.datasets.metro()  # This downloads the table if need be.
    pythons = [sys.executable, sys.argv[1]]
    versions = [printed(python, "import jax; print(jax.__version__)").strip() for python in pythons]
    header("seconds", *(f"jax {version}" for version in versions), "ratio")
    compare(list(RUNS), run_seconds, pythons)
    compare(["`fit`, Metro"], fit_seconds, pythons)
