"""The optimizers on networks as people build them, against peers that are tuned for each one."""

import argparse
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from optax import contrib

import ctw_jax as cj

from jobs import HELD_OUT_NETWORKS, TUNING_NETWORKS
from jobs.job import Factory, Job
from optimizer_quality import PLAIN_SOAP, cosine
from printing import geometric_mean, header, show
from timing import seconds

NETWORKS = HELD_OUT_NETWORKS | TUNING_NETWORKS
SEEDS = (0, 1, 2)
MARKS = 10  # A run is scored this many times, at even intervals.
CLIP = optax.clip_by_global_norm(1.0)
ADAMW = optax.chain(CLIP, optax.adamw(1.0, b2=0.99))
TUNED = {
    "AdamW": ADAMW,
    "Muon": optax.chain(CLIP, contrib.muon(1.0, consistent_rms=0.2)),
    "SOAP": optax.chain(CLIP, PLAIN_SOAP),
}
# Each of these is made from the number of steps.
UNTUNED = {
    "ctw_soap(steps)": lambda steps: cj.ctw_soap(steps=steps),
    "ctw_adam(steps)": lambda steps: cj.ctw_adam(steps=steps),
    "ctw_soap": lambda _: cj.ctw_soap(),
    "ctw_adam": lambda _: cj.ctw_adam(),
    "Schedule-Free": lambda _: contrib.schedule_free_adamw(),
    "Prodigy": lambda _: contrib.prodigy(),
}
# AdamW runs again at its best rate, for as long as each of these took.
EQUAL_TIME = {f"AdamW as long as {name}": name for name in ("ctw_soap(steps)", "ctw_adam(steps)")}
CONTENDERS = [*TUNED, *UNTUNED, *EQUAL_TIME]
PLOTTED = {
    "AdamW": ("AdamW, with a tuned cosine schedule", "grey"),
    "ctw_adam(steps)": ("ctw_adam(steps=...)", "tab:orange"),
    "ctw_soap(steps)": ("ctw_soap(steps=...)", "tab:blue"),
}


def over_seeds(record: Callable, rate: float | None) -> dict:
    """Each seed's scores, and the seconds of the last run, which compiles nothing."""
    curves = []
    times = [seconds(lambda seed=seed: curves.append(record(rate, seed))) for seed in SEEDS]
    return {"rate": rate, "curves": np.array(curves).tolist(), "seconds": times[-1]}


def best_rate(record: Callable, rate: float) -> float:
    """Doubles or halves `rate` until both of its neighbours are worse on the first seed."""
    while True:
        best = min((rate, rate * 2, rate / 2), key=lambda near: record(near, SEEDS[0])[-1])
        if best == rate:
            return rate
        rate = best


def run(job: Job, name: str, found: dict) -> dict:
    """The result of one contender. `found` has those of the contenders before it."""

    def recorder(job: Job, make: Factory) -> Callable:
        return functools.cache(job.recorder(make, MARKS))

    if name in UNTUNED:
        return over_seeds(recorder(job, lambda _: UNTUNED[name](job.steps)), None)
    if name in TUNED:
        record = recorder(job, cosine(job.steps, TUNED[name]))
        return over_seeds(record, best_rate(record, found.get("AdamW", {"rate": job.rate})["rate"]))
    longer = job.lengthened(max(found[EQUAL_TIME[name]]["seconds"] / found["AdamW"]["seconds"], 1))
    return over_seeds(recorder(longer, cosine(longer.steps, ADAMW)), found["AdamW"]["rate"])


def report(results: dict[str, dict], names: list[str]) -> None:
    """Prints the losses over tuned AdamW's, and how soon each contender reaches that loss."""
    curves = {
        job: {name: np.mean(own["curves"], axis=0) for name, own in found.items()}
        for job, found in results.items()
    }
    ratios = np.array(
        [[own[name][-1] for name in names] / own["AdamW"][-1] for own in curves.values()]
    )
    header("loss over AdamW's", *curves, "mean", "median", "worst")
    show("AdamW's own loss", [f"{own['AdamW'][-1]:.4f}" for own in curves.values()] + [""] * 3)
    for name, own in zip(names, ratios.T, strict=True):
        show(name, [f"{x:.3f}" for x in (*own, geometric_mean(own), np.median(own), own.max())])

    def share_of_steps(own: dict, name: str) -> str:
        reached = np.flatnonzero(own[name] <= own["AdamW"][-1])
        return f"{(reached[0] + 1) / MARKS:.0%}" if len(reached) else "never"

    equal_steps = [name for name in names if name not in EQUAL_TIME]
    header("steps to AdamW's last loss, and time of a run", *curves)
    for name in equal_steps:
        times = [found[name]["seconds"] / found["AdamW"]["seconds"] for found in results.values()]
        shares = [share_of_steps(own, name) for own in curves.values()]
        show(name, [f"{share}, {time:.1f}" for share, time in zip(shares, times, strict=True)])


def plot(results: dict[str, dict], path: Path) -> None:
    """Draws each job's loss curves, as the means over the seeds."""
    figure = Figure((11, 5.6), layout="constrained")
    for place, (title, found) in enumerate(results.items(), 1):
        axes = figure.add_subplot(-(-len(results) // 3), 3, place)
        for name, (legend, colour) in PLOTTED.items():
            curve = np.mean(found[name]["curves"], axis=0)
            axes.plot(np.linspace(100 / MARKS, 100, MARKS), curve, colour, label=legend)
        axes.set_title(title)
    figure.supxlabel("steps, % of the run")
    figure.supylabel("loss on unseen data")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(HELD_OUT_NETWORKS))
    parser.add_argument("--only", nargs="+", default=CONTENDERS, choices=CONTENDERS)
    parser.add_argument("--scores", type=Path, help="a folder to keep scores in and resume from")
    parser.add_argument("--plot", type=Path, help="a file for a picture of the loss curves")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(NETWORKS):
        parser.error(f"there is no job {unknown.pop()!r}; choose from {', '.join(NETWORKS)}")
    results: dict[str, dict] = {}
    for title in options.jobs:
        job, file = NETWORKS[title](), options.scores and options.scores / f"{title}.json"
        found = results[title] = json.loads(file.read_text()) if file and file.exists() else {}
        for name in ("AdamW", *options.only):
            if name not in found:
                found[name] = run(job, name, found)
                print(f"{title}: {name} {np.mean(found[name]['curves'], 0)[-1]}", file=sys.stderr)
                if file:
                    file.write_text(json.dumps(found))
        Job.inputs.cache_clear()
        jax.clear_caches()
    report(results, options.only)
    if options.plot:
        plot(results, options.plot)
