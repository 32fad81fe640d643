"""The learner of `ctw-jax fit` beside Vowpal Wabbit's --coin and River, on the same features.

All three get the same rows, already encoded, and fit the same scaled change of the target under
the absolute loss. Only learning is timed: each peer's input is made beforehand.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import vowpalwabbit
from river import linear_model, optim

import ctw_jax as cj
from ctw_jax.datasets.uci import BEIJING, METRO
from ctw_jax.forecast import Forecaster, Spelling, model, read_table
from ctw_jax.forecast.design import Design, Problem
from ctw_jax.forecast.options import Options

from timing import side_by_side

LAGS = (1, 2, 23, 24)
RIVER_RATES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03)
Outputs = Callable[[], np.ndarray]
Rows = list[tuple[dict[int, float], float]]


def sparse(problem: Problem) -> Rows:
    """The rows without their zeros, and without the bias, which each peer has of its own."""
    rows = ({i: v for i, v in enumerate(x) if i and v} for x in problem.x.tolist())
    return list(zip(rows, problem.y.tolist(), strict=True))


def ours(problem: Problem, options: Options) -> Outputs:
    return lambda: model.play(options, model.start(options, problem.x.shape[1]), problem)[1]


def vowpal_wabbit(rows: Rows, folder: Path) -> Outputs:
    """Its own driver reads a file, which is much quicker than a call from Python for each row."""
    with open(folder / "rows", "w") as file:
        for x, y in rows:
            print("" if np.isnan(y) else y, "|", *(f"{i}:{v:.7g}" for i, v in x.items()), file=file)
    flags = ["--coin", "--loss_function", "quantile", "--quiet"]
    files = ["--data", str(folder / "rows"), "--predictions", str(folder / "outputs")]

    def outputs() -> np.ndarray:
        vowpalwabbit.Workspace(arg_list=flags + files).finish()
        return np.loadtxt(folder / "outputs")

    return outputs


def river(rows: Rows, rate: float) -> np.ndarray:
    regression = linear_model.LinearRegression(
        optim.SGD(rate), optim.losses.Absolute(), intercept_lr=rate
    )
    outputs = []
    for x, y in rows:
        outputs.append(regression.predict_one(x))
        if not np.isnan(y):
            regression.learn_one(x, y)
    return np.array(outputs)


def error(problem: Problem, outputs: np.ndarray) -> float:
    return float(np.nanmean(np.abs(problem.last + problem.unit * outputs - problem.actual)))


def compare(name: str, path: Path, target: str, folder: Path) -> None:
    frame, options = pd.concat(read_table(path)), Forecaster(target, lags=LAGS).options
    problem = Design.of(list(frame.columns), options).advance(frame, options, Spelling())
    rows = sparse(problem)
    rate = min(RIVER_RATES, key=lambda rate: error(problem, river(rows, rate)))
    learners = {
        "ctw_jax": ours(problem, options),
        "Vowpal Wabbit `--coin`": vowpal_wabbit(rows, folder),
        f"River, SGD at its best rate, {rate}": functools.partial(river, rows, rate),
    }
    for label, time in side_by_side(learners, repeats=5).items():
        print(f"| {name} | {label} | {error(problem, learners[label]()):.2f} | {time:.2f} |")
    print(f"| {name} | repeat the last target | {error(problem, 0 * problem.unit):.2f} | |")


if __name__ == "__main__":
    cj.datasets.metro(), cj.datasets.beijing()  # downloads what is missing
    print("| file | learner | mean absolute error | seconds |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        compare("Metro", METRO.find(None), "traffic_volume", Path(scratch))
        compare("Beijing", BEIJING.find(None), "pm2.5", Path(scratch))
