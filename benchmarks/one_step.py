"""What the coin bettors and their context trees earn in `fit`, one step ahead on long files."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax.datasets.uci import BEIJING, METRO
from ctw_jax.forecast import Forecaster
from ctw_jax.forecast.model import stages

from series_sets import from_file


def without_bettors(setup, state, inputs):
    """Takes the place of the stage `correct`. It gives the bettors no weight."""
    regression, demand = state
    beaten = regression.duel.replace(errors=np.array([0.0, 1.0]), count=np.array(1000.0))
    return CORRECT(setup, (regression.replace(duel=beaten), demand), inputs)


def ratio(table: pd.DataFrame, target: str, **options: int) -> float:
    forecaster = Forecaster(target, **options)
    forecaster.update(table)
    report = forecaster.report()
    return report["mae"] / report["baseline_mae"]


CORRECT = stages.correct

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cj.datasets.metro(), cj.datasets.beijing()  # This downloads what is missing.
    tables = {
        "Metro": (pd.read_csv(METRO.find(None)), "traffic_volume"),
        "Beijing": (pd.read_csv(BEIJING.find(None)), "pm2.5"),
    }
    for name in ("yosemite.csv", "AirQuality_semicolon.csv", "panel_ercot.csv", "peyton.csv"):
        tables[name] = from_file(name).drop(columns="step"), "y"
    print("| file | `fit` | no trees | no bettors |\n" + "| --- " * 4 + "|")
    for name, arguments in tables.items():
        found = [ratio(*arguments), ratio(*arguments, depth=0)]
        with mock.patch.object(stages, "correct", without_bettors):
            found.append(ratio(*arguments, depth=0))
        print(f"| {name} |", " | ".join(f"{own:.3f}" for own in found), "|", flush=True)
