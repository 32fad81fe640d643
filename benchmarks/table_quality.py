"""The models on long tables with text, IDs and gaps, beside refitted LightGBM and Vowpal Wabbit.

Arguments choose among the sections: means, quantiles, ids and growth.
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1

import ctw_jax as cj

from printing import (
    geometric_mean,
    header,
    mean_median_worst,
    show,
    show_bold,
    show_median_and_worst,
)
from streams.table_peers import refitted, vowpal_wabbit
from streams.tables import FIRST_SCORED, HELD_OUT, IN_VIEW, Table

GROUPS = {"held out": HELD_OUT, "in view": IN_VIEW}
LEVELS = np.array([0.05, 0.5, 0.95])


def model_of(table: Table, **options) -> cj.Model:
    if table.classes:
        return cj.classifier(table.classes, categorical=table.categorical, **options)
    return cj.regressor(categorical=table.categorical, **options)


def timed(call: Callable, *arguments) -> tuple:
    """Returns the result, and the seconds of CPU that it took."""
    start = time.process_time()
    result = jax.block_until_ready(call(*arguments))
    return result, time.process_time() - start


def compare_means(table: Table) -> list[float]:
    """Our loss and Vowpal Wabbit's over LightGBM's, and our time, once compiled, over its time."""
    model, X = model_of(table), table.X
    model.run(X[:2], table.y[:2])
    ours, our_time = timed(model.run, X, table.y)
    boosted, boosting_time = timed(refitted, table)
    losses = [table.loss(ours.predictions), table.loss(vowpal_wabbit(table))]
    return [*np.divide(losses, table.loss(boosted)), our_time / boosting_time]


def means() -> None:
    header("table", "ours", "VW `--coin`", "our time")
    for title, group in GROUPS.items():
        tables = {name: load() for name, load in group.items()}
        found = {}
        for shuffled, order in [(True, "shuffled"), (False, "in time order")]:
            names = [name for name, table in tables.items() if table.shuffled == shuffled]
            for name in names:
                found[name] = compare_means(tables[name])
                classes = tables[name].classes
                show(f"{name} ({classes} classes)" if classes else name, found[name])
            show_bold(f"{title}, {order}", geometric_mean(map(found.get, names)))
        show_bold(title, geometric_mean(found.values()))
        show_median_and_worst(title, found.values())


def pinball(table: Table, quantiles: np.ndarray) -> float:
    errors = (table.y[:, None] - quantiles)[FIRST_SCORED:]
    return float(np.mean(errors * (LEVELS - (errors < 0))))


def coverage(table: Table, quantiles: np.ndarray, by: np.ndarray) -> list[float]:
    """The share of targets within the band, and its least and greatest in the fifths of `by`."""
    is_within = (quantiles[:, 0] <= table.y) & (table.y <= quantiles[:, -1])
    order = np.argsort(by[FIRST_SCORED:], kind="stable")
    fifths = [fifth.mean() for fifth in np.array_split(is_within[FIRST_SCORED:][order], 5)]
    return [np.mean(fifths), min(fifths), max(fifths)]


def quantiles() -> None:
    header("table", "pinball loss", "our coverage", "LightGBM's")
    for title, group in GROUPS.items():
        ratios = []
        for name, load in group.items():
            if (table := load()).classes:
                continue
            result = jax.device_get(model_of(table, quantiles=LEVELS).run(table.X, table.y))
            boosted = np.column_stack([refitted(table, level) for level in LEVELS])
            ratios.append(pinball(table, result.quantiles) / pinball(table, boosted))
            ours = coverage(table, result.quantiles, result.predictions)
            theirs = coverage(table, boosted, boosted[:, 1])
            shares = ["{:.3f} ({:.2f} to {:.2f})".format(*own) for own in (ours, theirs)]
            show(name, [ratios[-1], *shares])
        summary = mean_median_worst(ratios)
        show(f"**{title}**: mean, median, worst", [f"**{summary}**", "", ""])


def ids(rows: int = 2_500_000) -> None:
    """Clicks that depend on a user's ID. A few users are common, and most are seen once."""
    rng = np.random.default_rng(0)
    _, users = np.unique(rng.zipf(1.07, rows), return_inverse=True)
    count, x = users.max() + 1, rng.normal(size=rows)
    chances = 1 / (1 + np.exp(2 - x / 2 - rng.normal(size=count)[users]))
    y = (rng.random(rows) < chances).astype(int)
    table = Table(pd.DataFrame({"user": pd.Categorical(users), "x": x}), y, 2, True)
    frame = table.frame.assign(user=rng.integers(2**63, size=count)[users])
    ours = cj.classifier(categorical=[0]).run(frame, y)
    runs = {
        "ours": ours.predictions,
        "VW `--coin`": vowpal_wabbit(table),
        "ours, without the IDs": cj.classifier().run(frame[["x"]], y).predictions,
        "the true chances": np.column_stack([1 - chances, chances]),
    }
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(ours.state))
    print(f"\n{rows:,} rows with {count:,} distinct IDs of 63 bits, in {size / 1e6:.1f} MB")
    header("model", "log loss")
    for name, predictions in runs.items():
        show(name, [f"{table.loss(predictions):.4f}"])


def growth(rows: int = 400_000) -> None:
    """The error against Friedman's function itself, as the rows grow and where it drifts."""
    X, truth = make_friedman1(rows, random_state=0)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=rows)
    turning = truth + 10 * np.sin(2 * np.pi * X[:, 5] + np.linspace(0, 4 * np.pi, rows))
    shops, walks = rng.integers(300, size=rows), rng.normal(0, 0.2, (rows // 1000, 300)).cumsum(0)
    streams = {
        "steady": (X, truth, ()),
        "a wave that moves along a feature": (X, turning, ()),
        "300 shops whose levels wander": (
            np.column_stack([X[:, :9], shops]),
            truth + walks[np.arange(rows) // 1000, shops],
            (9,),
        ),
    }
    ends = [25_000, 100_000, 200_000, rows]
    header("stream", "`memory`", *(f"{end:,}" for end in ends))
    for name, (x, mean, categorical) in streams.items():
        for memory in (None, 30_000):
            model = cj.regressor(categorical=categorical, memory=memory)
            errors = np.asarray(model.run(x, mean + noise).predictions) - mean
            roots = [np.sqrt(np.mean(errors[end - 20_000 : end] ** 2)) for end in ends]
            show(name, [str(memory), *roots])


if __name__ == "__main__":
    for section in (means, quantiles, ids, growth):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
