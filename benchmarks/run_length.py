"""The optimizers against tuned AdamW, by the length of the run and the size of its batches."""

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
from network_quality import CLIP, TUNED, best_rate

import ctw_jax as cj

from jobs import HELD_OUT_LONG_RUNS, TUNING_LONG_RUNS, networks
from jobs.job import Job, PyTree
from optimizer_quality import cosine
from printing import header, show

DECAY = 0.1
# For each number of tokens in a batch, the lengths at which the transformer "gpt" is trained.
LENGTHS = {128: (200, 2000, 20_000, 50_000), 2048: (200, 2000)}
GRID = {
    f"{tokens} x {steps}": functools.partial(
        networks.gpt, 32, 1, steps, batch=tokens // networks.LENGTH
    )
    for tokens, lengths in LENGTHS.items()
    for steps in lengths
}
RUNS = HELD_OUT_LONG_RUNS | TUNING_LONG_RUNS | GRID
OURS = {"ctw_adam": cj.ctw_adam, "ctw_soap": cj.ctw_soap}
CONTENDERS = ["ctw_soap(steps)", "ctw_adam(steps)", "ctw_soap", "ctw_adam", "SOAP"]


def decayed(is_masked: jax.Array) -> Callable[[PyTree], PyTree]:
    return lambda params: jax.tree.map(lambda x: (x.ndim > 1) | ~is_masked, params)


def adamw(job: Job) -> Callable[[float, float, bool], float]:
    """A function from a peak rate, a decay and whether that spares the vectors, to the loss."""

    def make(setting: tuple) -> optax.GradientTransformation:
        rate, decay, is_masked = setting
        vectors = functools.partial(jax.tree.map, lambda x: x.ndim < 2)
        direction = optax.chain(
            CLIP,
            optax.scale_by_adam(b2=0.99),
            optax.add_decayed_weights(decay),
            optax.add_decayed_weights(-decay * is_masked, vectors),
        )
        return cosine(job.steps, direction)(-rate)

    score = job.scorer(make)
    return functools.cache(lambda *setting: score(setting, 0))


def ours(job: Job, name: str) -> Callable[[int, float, bool], float]:
    """The same from the steps, or 0 if those are not told, in place of the rate."""

    def make(setting: tuple) -> optax.GradientTransformation:
        steps, decay, is_masked = setting
        return OURS[name](steps=steps, weight_decay=decay, mask=decayed(is_masked))

    score = job.scorer(make)
    return lambda *setting: score(setting, 0)


def tuned(score: Callable[[float], float], rate: float) -> tuple[float, float]:
    """The best peak rate to a factor of 2, and its score."""
    score = functools.cache(score)
    rate = best_rate(lambda near, _: [score(near)], rate)
    return rate, score(rate)


def run(job: Job, in_full: bool) -> dict[str, float]:
    """Each contender's loss. Only a run `in_full` has tuned SOAP, and the costs of weight decay."""
    peer, found = adamw(job), {"steps": float(job.steps)}
    rate, found["AdamW, no decay"] = tuned(lambda rate: peer(rate, 0.0, True), job.rate)
    _, found["AdamW, masked"] = tuned(lambda rate: peer(rate, DECAY, True), rate)
    found["AdamW"] = min(found["AdamW, no decay"], found["AdamW, masked"])
    scorers = {name: ours(job, name) for name in OURS}
    for name, score in scorers.items():
        found[f"{name}(steps)"] = score(job.steps, 0.0, True)
        found[name] = score(0, 0.0, True)
    if in_full:
        soap = job.scorer(cosine(job.steps, TUNED["SOAP"]))
        _, found["SOAP"] = tuned(lambda rate: soap(rate, 0), rate)
        found["AdamW, unmasked"] = min(peer(near, DECAY, False) for near in (rate, rate / 2))
        for name, score in scorers.items():
            found[f"{name}, masked"] = score(job.steps, DECAY, True)
            found[f"{name}, unmasked"] = score(job.steps, DECAY, False)
    return found


def report(results: dict[str, dict]) -> None:
    """Prints a table for each group of runs."""
    for group in (HELD_OUT_LONG_RUNS, TUNING_LONG_RUNS, GRID):
        own = {title: results[title] for title in group if title in results}
        if not own:
            continue
        rows = {name: (name, "AdamW") for name in CONTENDERS}
        for mask in ("masked", "unmasked"):
            rows[f"cost of decay, {mask}: AdamW"] = f"AdamW, {mask}", "AdamW, no decay"
            for name in OURS:
                rows[f"cost of decay, {mask}: {name}"] = f"{name}, {mask}", f"{name}(steps)"
        header("loss over AdamW's", *own, "median", "worst")
        show("AdamW's own loss", [f"{found['AdamW']:.4f}" for found in own.values()] + [""] * 2)
        for title, (name, over) in rows.items():
            if ratios := [found[name] / found[over] for found in own.values() if name in found]:
                show(title, [f"{x:.3f}" for x in (*ratios, np.median(ratios), max(ratios))])


def plot(results: dict[str, dict], path: Path) -> None:
    """Draws the loss over AdamW's against the length, with dots for the held-out runs."""
    figure = Figure((10, 4), layout="constrained")
    lines = {
        f"gpt, {tokens:,} tokens": ([f"{tokens} x {steps}" for steps in lengths], style)
        for (tokens, lengths), style in zip(LENGTHS.items(), ("-", "--"), strict=True)
    }
    series = lines | {"held-out networks": (list(HELD_OUT_LONG_RUNS), "o")}
    for axes, told in zip(figure.subplots(1, 2, sharey=True), ("(steps)", ""), strict=True):
        for name, colour in zip(OURS, ("tab:orange", "tab:blue"), strict=True):
            for legend, (titles, style) in series.items():
                own = [results[title] for title in titles if title in results]
                lengths = [found["steps"] for found in own]
                ratios = [found[name + told] / found["AdamW"] for found in own]
                axes.semilogx(lengths, ratios, style, color=colour, label=f"{name}: {legend}")
        axes.axhline(1, color="grey", linewidth=1)
        axes.set(title="with steps=" if told else "without", xlabel="steps")
    figure.supylabel("loss over tuned AdamW's")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RUNS))
    parser.add_argument("--scores", type=Path, help="a folder to keep scores in and resume from")
    parser.add_argument("--plot", type=Path, help="a file for the picture")
    options = parser.parse_args()
    if unknown := set(options.runs) - set(RUNS):
        parser.error(f"there is no run {unknown.pop()!r}; choose from {', '.join(RUNS)}")
    results = {}
    for title in options.runs:
        file = options.scores and options.scores / f"{title}.json"
        if file and file.exists():
            results[title] = json.loads(file.read_text())
            continue
        results[title] = run(RUNS[title](), in_full=title in HELD_OUT_LONG_RUNS)
        print(title, results[title], file=sys.stderr, flush=True)
        if file:
            file.write_text(json.dumps(results[title]))
        Job.inputs.cache_clear()
        jax.clear_caches()
    report(results)
    if options.plot:
        plot(results, options.plot)
