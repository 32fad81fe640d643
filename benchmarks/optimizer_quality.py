"""Untuned optimizers against the best tuned constant rate, on every job, and an ablation."""

import argparse
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import optax
from optax import contrib

import ctw_jax as cj
from ctw_jax.optim.rate_free.rates import Constants
from ctw_jax.optim.rate_free.transformation import with_constants

from jobs import AWKWARD, HELD_OUT, STANDARD
from jobs.job import Factory, Job

SEEDS = (0, 1)
UNTUNED = {
    "optimizer()": cj.optimizer(),
    "cocob": contrib.cocob(),
    "prodigy": contrib.prodigy(),
    "schedule_free_adamw": contrib.schedule_free_adamw(),
}
# Each variant of ctw_adam is some changed constants. They share one compilation.
VARIANTS = {
    "ctw_adam": {},
    "no sign tree": {"credit": 0.0},
    "no rise toward the reach": {"rise": 0.0},
}
COLUMNS = ["ctw_adam", "Adam, cosine", *UNTUNED]


def mean_scorer(job: Job, make: Factory) -> Callable:
    """A function from a setting to the mean score of `make(setting)` over the seeds."""
    score = job.scorer(make)
    return lambda setting: float(np.mean([score(setting, seed) for seed in SEEDS]))


def tuned(job: Job, make: Factory) -> float:
    """The best score over rates half a decade apart.

    From the job's own rate, the search goes each way until a rate is 20% behind the best so far,
    or two in a row have failed to beat it.
    """
    score = mean_scorer(job, make)
    best = score(job.rate)
    for way in (-1, 1):
        failures = 0
        for k in range(1, 13):
            found = score(job.rate * 10 ** (way * k / 2))
            failures = 0 if found < best or best == np.inf else failures + 1
            best = min(best, found)
            if failures == 2 or found > 1.2 * best:
                break
    return best


def contenders(job: Job) -> dict[str, Callable[[], float]]:
    """A function that computes each contender's score on `job`."""
    steps = job.steps

    def cosine(peak: float) -> optax.GradientTransformation:
        shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
        return optax.adam(lambda step: peak * shape(step))

    def constant() -> float:
        return min(tuned(job, peer) for peer in (optax.adam, optax.sgd)[: 1 + job.stream])

    variant = mean_scorer(job, functools.partial(with_constants, None))
    return {
        "constant": constant,
        "Adam, cosine": lambda: tuned(job, cosine),
        **{
            name: functools.partial(mean_scorer(job, lambda _, tx=tx: tx), None)
            for name, tx in UNTUNED.items()
        },
        **{
            name: functools.partial(variant, Constants(**changes))
            for name, changes in VARIANTS.items()
        },
    }


def print_row(*cells: str | float) -> None:
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.2f}" for c in cells), "|")


def report(scores: dict[str, dict[str, float]]) -> None:
    """Prints the scores over the tuned constant rate's, as Markdown tables."""

    def mean(jobs: list[str], name: str) -> float:
        return np.exp(np.mean([np.log(scores[j][name] / scores[j]["constant"]) for j in jobs]))

    held_out = [job for job in STANDARD | AWKWARD if job in HELD_OUT]
    groups = {"standard jobs": STANDARD, "awkward jobs": AWKWARD, "held-out jobs": held_out}
    groups = {label: [job for job in jobs if job in scores] for label, jobs in groups.items()}
    groups = {label: jobs for label, jobs in groups.items() if jobs}
    print_row("job", *COLUMNS)
    print_row(*["---"] * (1 + len(COLUMNS)))
    for label, jobs in groups.items():
        for job in jobs if label != "held-out jobs" else ():
            print_row(job + " †" * (job in HELD_OUT), *(mean([job], name) for name in COLUMNS))
        print_row(f"**{label}**", *(f"**{mean(jobs, name):.2f}**" for name in COLUMNS))
    print()
    print_row("variant", *groups, "the job that loses most")
    print_row(*["---"] * (2 + len(groups)))
    for name in VARIANTS:
        worst = max(scores, key=lambda job: scores[job][name] / scores[job]["ctw_adam"])
        loss = f"{worst}, {mean([worst], 'ctw_adam'):.2f} to {mean([worst], name):.2f}"
        print_row(
            name, *(mean(jobs, name) for jobs in groups.values()), loss * (name != "ctw_adam")
        )


if __name__ == "__main__":
    makers = STANDARD | AWKWARD
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(makers), help="by default, all of them")
    parser.add_argument("--scores", type=Path, help="a JSON file to keep scores in and resume from")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(makers):
        parser.error(f"there is no job {unknown.pop()!r}; choose from {', '.join(makers)}")
    resumes = options.scores and options.scores.exists()
    scores = json.loads(options.scores.read_text()) if resumes else {}
    for job in options.jobs:
        found = scores.setdefault(job, {})
        for name, score in contenders(makers[job]()).items():
            if name not in found:
                found[name] = score()
                print(f"{job}: {name} {found[name]:.5g}", file=sys.stderr)
                if options.scores:
                    options.scores.write_text(json.dumps(scores, indent=1))
        Job.inputs.cache_clear()
        jax.clear_caches()
    report({job: scores[job] for job in options.jobs})
