"""Untuned optimizers against the best tuned constant rate, on every job."""

import argparse
import functools
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
import optax
from optax import contrib

import ctw_jax as cj
from ctw_jax.optim.rate_free.transformation import SOAP

from jobs import AWKWARD, HELD_OUT, JOBS, NEW_TO_THE_RATES, STANDARD, STRUCTURED
from jobs.job import Factory, Job
from printing import geometric_mean, header, show, show_bold
from timing import side_by_side

SEEDS = (0, 1)
PLAIN_SOAP = optax.chain(SOAP, optax.scale(-1.0))  # It steps downhill at a rate of 1.
UNTUNED = {
    "cocob": contrib.cocob(),
    "prodigy": contrib.prodigy(),
    "schedule_free_adamw": contrib.schedule_free_adamw(),
}
COLUMNS = ["ctw_soap", "ctw_adam", "Adam, cosine", *UNTUNED]
# These run on the held-out jobs alone.
RIVALS = ["Adam, cosine, equal time", "SOAP, cosine", "Muon, cosine", "rate_free(muon)"]
# `optimizer()` is for linear models, and runs on these alone.
LINEAR_STREAMS = ["Metro", "Beijing", "drifting weights", "rare clicks"]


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


def cosine(steps: int, direction: optax.GradientTransformation) -> Factory:
    """Steps along `direction` on a cosine schedule, whose peak is the setting."""
    shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
    return lambda peak: optax.chain(direction, optax.scale_by_schedule(lambda t: peak * shape(t)))


def at_equal_time(job: Job) -> float:
    """Tuned cosine Adam, with as many more steps as fit into the time that `ctw_soap` takes.

    A stream has no more rows to give, so there it gets none.
    """
    scorers = {"soap": job.scorer(lambda _: cj.ctw_soap()), "adam": job.scorer(optax.adam)}
    calls = {name: functools.partial(score, job.rate, 0) for name, score in scorers.items()}
    times = side_by_side(calls, repeats=1)
    factor = 1 if job.final is None else max(times["soap"] / times["adam"], 1)
    print(f"Adam gets {factor:.1f} times the steps", file=sys.stderr)
    longer = job.lengthened(factor)
    return tuned(longer, cosine(longer.steps, optax.adam(1.0)))


def contenders(job: Job) -> dict[str, Callable[[], float]]:
    """A function that computes each contender's score on `job`."""

    def constant() -> float:
        return min(tuned(job, peer) for peer in (optax.adam, optax.sgd)[: 1 + job.stream])

    def scheduled(direction: optax.GradientTransformation) -> Callable[[], float]:
        return lambda: tuned(job, cosine(job.steps, direction))

    def untuned(tx: optax.GradientTransformation) -> Callable[[], float]:
        return functools.partial(mean_scorer(job, lambda _: tx), None)

    return {
        "constant": constant,
        "ctw_soap": untuned(cj.ctw_soap()),
        "ctw_adam": untuned(cj.ctw_adam()),
        "optimizer()": untuned(cj.optimizer()),
        "Adam, cosine": scheduled(optax.adam(1.0)),
        "Adam, cosine, equal time": lambda: at_equal_time(job),
        "SOAP, cosine": scheduled(PLAIN_SOAP),
        "Muon, cosine": scheduled(contrib.muon(1.0)),
        "rate_free(muon)": untuned(cj.rate_free(contrib.muon(1.0))),
        **{name: untuned(tx) for name, tx in UNTUNED.items()},
    }


def report(scores: dict[str, dict[str, float]]) -> None:
    """Prints the scores over the tuned constant rate's, as Markdown tables."""

    def means(jobs: Iterable[str], names: Iterable[str]) -> np.ndarray:
        present = [scores[job] for job in jobs if job in scores]
        return geometric_mean([own[name] / own["constant"] for name in names] for own in present)

    if held_out := [job for job in scores if job in HELD_OUT]:
        names = [*COLUMNS[:3], *RIVALS]
        header("job", *names)
        for job in held_out:
            show(job, means([job], names))
        show_bold("all", means(held_out, names))

    groups = {"standard jobs": STANDARD, "structured jobs": STRUCTURED, "awkward jobs": AWKWARD}
    groups = {title: jobs for title, jobs in groups.items() if set(jobs) & set(scores)}
    header("job", *COLUMNS)
    for title, jobs in groups.items():
        for job in filter(scores.get, jobs):
            show(job + " †" * (job in NEW_TO_THE_RATES), means([job], COLUMNS))
        show_bold(title, means(jobs, COLUMNS))
    if NEW_TO_THE_RATES & set(scores):
        show_bold("jobs marked †", means(NEW_TO_THE_RATES, COLUMNS))

    header("linear stream", "optimizer()")
    for job in filter(scores.get, LINEAR_STREAMS):
        show(job, means([job], ["optimizer()"]))


def takes_part(name: str, job: str) -> bool:
    if name == "optimizer()":
        return job in LINEAR_STREAMS
    return job in HELD_OUT or name not in RIVALS


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help="by default, all of them")
    parser.add_argument("--scores", type=Path, help="a JSON file to keep scores in and resume from")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()!r}; choose from {', '.join(JOBS)}")
    resumes = options.scores and options.scores.exists()
    scores = json.loads(options.scores.read_text()) if resumes else {}
    for job in options.jobs:
        found = scores.setdefault(job, {})
        for name, score in contenders(JOBS[job]()).items():
            if name not in found and takes_part(name, job):
                found[name] = score()
                print(f"{job}: {name} {found[name]:.5g}", file=sys.stderr)
                if options.scores:
                    options.scores.write_text(json.dumps(scores, indent=1))
        Job.inputs.cache_clear()
        jax.clear_caches()
    report({job: scores[job] for job in options.jobs})
