"""Forecasts of held-out horizons beside statsforecast's AutoETS and AutoTheta, and an ablation.

Every contender gets the same past of the target, and no other column. The peers are told the season
and get gaps filled in, where ctw_jax gets the dates and works both out.
"""

import argparse
import functools
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

from ctw_jax.forecast import Forecaster

from series_sets import FILES, MONTHS_A_STEP, File, from_competition, from_file

LEVELS = (80, 95)
ENDS = [f"{end}_{level}" for level in LEVELS for end in ("lo", "hi")]
CUTS = 8  # A file with fewer series is cut at several times, so that it gives this many forecasts.
LONGEST_PAST, MOST_HOURLY = 2000, 21  # These keep AutoETS within minutes.


class Task(NamedTuple):
    """Some series to forecast. `past` is as `from_file` gives it, and `truth` is a matrix."""

    past: pd.DataFrame
    truth: np.ndarray
    season: int

    def filled(self) -> Iterator[np.ndarray]:
        """Yields the past of each series, with straight lines over its gaps."""
        for _, own in self.past.groupby("series"):
            yield np.interp(
                np.arange(own["step"].min(), own["step"].max() + 1), own["step"], own["y"]
            )


def held_out(table: pd.DataFrame, file: File) -> Task:
    """Holds out the last horizon of each series, and if there are few, earlier ones too."""
    groups = [own for _, own in table.groupby("series")]
    if file.horizon == 48:
        groups = groups[:: len(groups) // (MOST_HOURLY - 1)]
    pasts, truths = [], []
    for own in groups:
        cuts = -(-CUTS // len(groups))
        # The cuts are spread over the last 40% of the series.
        for end in np.linspace(len(own) - file.horizon, 0.6 * len(own), cuts).astype(int):
            past = own[max(end - LONGEST_PAST, 0) : end]
            steps = past["step"].iloc[-1] + 1 + np.arange(file.horizon)
            truths.append(own.set_index("step")["y"].reindex(steps).to_numpy())
            pasts.append(past.assign(series=len(pasts)))
    return Task(pd.concat(pasts, ignore_index=True), np.array(truths), file.season)


def ours(task: Task, **options: int) -> np.ndarray:
    """Returns the forecast and the `ENDS`, as `[series, horizon, 5]`."""
    forecaster = Forecaster("y", series="series", level=LEVELS, **options)
    forecaster.update(task.past.drop(columns="step"))
    return (
        forecaster.forecast(task.truth.shape[1])[["prediction", *ENDS]]
        .to_numpy()
        .reshape(*task.truth.shape, -1)
    )


def without_almanac(task: Task) -> np.ndarray:
    with mock.patch("ctw_jax.forecast.design._is_daily", return_value=False):
        return ours(task)


def peer(name: str, task: Task) -> np.ndarray:
    from statsforecast import models

    keys = ["mean", *(end.replace("_", "-") for end in ENDS)]
    model, horizon = getattr(models, name)(season_length=task.season), task.truth.shape[1]
    with warnings.catch_warnings(action="ignore"):
        found = [model.forecast(y, horizon, level=list(LEVELS)) for y in task.filled()]
    return np.array([np.column_stack([own[key] for key in keys]) for own in found])


def naive(lag: int | None, task: Task) -> np.ndarray:
    found = np.array(
        [np.resize(y[-(lag or task.season) :], task.truth.shape[1]) for y in task.filled()]
    )
    return np.repeat(found[..., None], 1 + len(ENDS), axis=-1)


CONTENDERS: dict[str, Callable[[Task], np.ndarray]] = {
    "ctw_jax": ours,
    "AutoETS": functools.partial(peer, "AutoETS"),
    "AutoTheta": functools.partial(peer, "AutoTheta"),
    "no trees": functools.partial(ours, depth=0),
    "no almanac": without_almanac,
    "last value": functools.partial(naive, 1),
    "last season": functools.partial(naive, None),
}


def score(contender: Callable[[Task], np.ndarray], task: Task) -> list[float]:
    """Returns the mean absolute scaled error, the coverage at each level, and the seconds taken."""
    start = time.perf_counter()
    found = contender(task)
    seconds, known = time.perf_counter() - start, ~np.isnan(task.truth)
    scales = np.array([np.abs(y[task.season :] - y[: -task.season]).mean() for y in task.filled()])
    errors = np.abs(found[..., 0] - task.truth) / np.where(scales > 0, scales, np.nan)[:, None]
    inside = (found[..., 1::2] <= task.truth[..., None]) & (
        task.truth[..., None] <= found[..., 2::2]
    )
    return [float(np.nanmean(errors)), *inside[known].mean(axis=0).tolist(), seconds]


def report(scores: dict[str, dict[str, list[float]]]) -> None:
    names = [
        name
        for name in CONTENDERS
        if not name.startswith("last") and all(name in own for own in scores.values())
    ]
    table = np.array([[own[name] for name in names] for own in scores.values()])
    table[..., 0] /= np.array(
        [[min(own[f"last {x}"][0] for x in ("value", "season"))] for own in scores.values()]
    )
    mean = np.column_stack(
        [
            np.exp(np.log(table[..., 0]).mean(axis=0)),
            table[..., 1:3].mean(axis=0),
            table[..., 3].sum(axis=0),
        ]
    )
    print("| set |", " | ".join(names), "|\n" + "| --- " * (1 + len(names)) + "|")
    for label, row in [*zip(scores, table, strict=True), ("**all**", mean)]:
        cells = (
            f"{error:.3f} ({100 * a:.0f}, {100 * b:.0f}) {seconds:.0f} s"
            for error, a, b, seconds in row
        )
        print(f"| {label} |", " | ".join(cells), "|")


if __name__ == "__main__":
    makers = {name: lambda name=name: (from_file(name), FILES[name]) for name in FILES}
    tuning = {}
    for competition in ("M3", "M1", "Tourism"):
        for kind in MONTHS_A_STEP:
            (makers if competition == "M3" else tuning)[f"{competition} {kind}"] = (
                functools.partial(from_competition, competition, kind)
            )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sets", nargs="*", default=list(makers), help="by default, all that were held out of tuning"
    )
    parser.add_argument("--only", nargs="+", default=list(CONTENDERS)[:5], help="the contenders")
    parser.add_argument("--scores", type=Path, help="a JSON file to keep scores in and resume from")
    options = parser.parse_args()
    scores = (
        json.loads(options.scores.read_text()) if options.scores and options.scores.exists() else {}
    )
    for label in options.sets:
        task, found = held_out(*(makers | tuning)[label]()), scores.setdefault(label, {})
        if label == "M3 yearly":  # M3's time includes compiling, whatever ran before it.
            jax.clear_caches()
        for name in [*options.only, "last value", "last season"]:
            found[name] = found.get(name) or score(CONTENDERS[name], task)
        if options.scores:
            options.scores.write_text(json.dumps(scores))
    report({label: scores[label] for label in options.sets})
