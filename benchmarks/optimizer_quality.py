"""The untuned optimizer against tuned Adam and optax's untuned peers. Arguments name the tasks."""

import sys
from collections.abc import Callable

import numpy as np
import optax
from optax import contrib

import ctw_jax as cj

from tasks import TASKS, Shuffled, Stream

SEEDS = range(3)
UNTUNED = {
    "ctw_jax": cj.optimizer(),
    "cocob": contrib.cocob(),
    "dog": contrib.dog(),
    "dowg": contrib.dowg(),
    "prodigy": contrib.prodigy(),
    "dadapt_adamw": contrib.dadapt_adamw(),
    "mechanize(adam)": contrib.mechanize(optax.adam(1.0)),
}


def mean(scores: list[float]) -> float:
    return float(np.mean(scores)) if np.isfinite(scores).all() else np.inf


def tuned(task: Shuffled | Stream, adam: Callable) -> tuple[float, float]:
    """The least mean loss, and its rate. Rates 20% behind on the first seed are not pursued."""
    first = {rate: mean(task.scores(adam(rate), SEEDS[:1])) for rate in task.rates.tolist()}
    loss, rate = min(
        (mean([score, *task.scores(adam(rate), SEEDS[1:])]), rate)
        for rate, score in first.items()
        if score <= 1.2 * min(first.values())
    )
    if rate in task.rates[[0, -1]]:
        print(f"the best rate, {rate:.2g}, is at the edge of the grid", file=sys.stderr)
    return loss, rate


def losses(name: str) -> dict[str, float]:
    task = TASKS[name]()
    constant, rate = tuned(task, optax.adam)
    cosine, peak = tuned(task, lambda r: optax.adam(optax.cosine_decay_schedule(r, task.steps)))
    found = {"adam, tuned": constant, "adam, tuned cosine": cosine}
    found |= {label: mean(task.scores(tx, SEEDS)) for label, tx in UNTUNED.items()}
    print(f"{name}: best rate {rate:.2g}, best cosine peak {peak:.2g}; {found}", file=sys.stderr)
    return found


if __name__ == "__main__":
    results = {name: losses(name) for name in sys.argv[1:] or TASKS}
    print(f"| optimizer | {' | '.join(results)} | geometric mean |")
    print("| --- " * (len(results) + 2) + "|")
    for label in next(iter(results.values())):
        ratios = [found[label] / found["adam, tuned"] for found in results.values()]
        ratios.append(np.exp(np.log(ratios).mean()))
        print(f"| {label} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |")
