"""What the coin bettors and their context trees earn in `fit`, one step ahead on long files."""

import contextlib
import time
import types
import warnings
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd

import ctw_jax as cj
from ctw_jax.datasets.uci import BEIJING, METRO
from ctw_jax.forecast import Forecaster
from ctw_jax.forecast.model import regression, stages

from series_sets import from_file


def without_bettors(setup, state, inputs):
    """Takes the place of the stage `correct`. It gives the bettors no weight."""
    regression, demand = state
    beaten = regression.duel.replace(errors=np.array([0.0, 1.0]), count=np.array(1000.0))
    return CORRECT(setup, (regression.replace(duel=beaten), demand), inputs)


def with_regressor():
    """Puts `regressor` in the place of the bettors, on the same features."""
    model = cj.regressor()
    learner = types.SimpleNamespace(init=lambda weights: model.init(len(weights)))

    def bet(setup, state, row, example, learns):
        x, y = example
        return model.update(state, x, jnp.where(learns, y, jnp.nan)), model.predict(state, x)

    return mock.patch.multiple(regression, learner=lambda _: learner, bet=bet)


def ratio(table: pd.DataFrame, target: str, **options: int) -> float:
    rows = Forecaster(target, **options).update(table).dropna(subset=["actual", "baseline"])
    errors = rows[["prediction", "baseline"]].sub(rows["actual"], axis=0).abs().mean()
    return errors["prediction"] / errors["baseline"]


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
    variants = {
        "`fit`": (contextlib.nullcontext(), {}),
        "no trees": (contextlib.nullcontext(), {"depth": 0}),
        "no bettors": (mock.patch.object(stages, "correct", without_bettors), {"depth": 0}),
        # A depth that the others do not use keeps their compiled programs from being taken.
        "`regressor`": (with_regressor(), {"depth": 1}),
    }
    print("| file |", " | ".join(variants), "|\n" + "| --- " * (1 + len(variants)) + "|")
    for name, arguments in tables.items():
        found = []
        for change, options in variants.values():
            with change:
                start, error = time.perf_counter(), ratio(*arguments, **options)
                found.append(f"{error:.3f} in {time.perf_counter() - start:.0f} s")
        print(f"| {name} |", " | ".join(found), "|", flush=True)
