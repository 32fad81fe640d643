"""A transformer of 3.2 million parameters, trained by `ctw_soap`, and by Adam for as long."""

import functools
import time

import jax
import numpy as np
import optax

import ctw_jax as cj

from jobs import text
from jobs.job import Job, descend
from optimizer_quality import PLAIN_SOAP, cosine
from printing import header, show
from timing import seconds

STEPS = 2400  # One run takes 4 to 8 minutes on one core.
PEAKS = (1e-3, 3e-3)
TIMED_STEPS, SETTLED = 64, 512  # The bases of `ctw_soap` are renewed once in 64 steps by then.
OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "`ctw_adam`": cj.ctw_adam(steps=STEPS),
    "`ctw_soap`": cj.ctw_soap(steps=STEPS),
}


def settled(path: tuple, leaf: jax.Array) -> jax.Array:
    """Moves every count of steps on, the base's among them."""
    return leaf + SETTLED if jax.tree_util.keystr(path).endswith(".count") else leaf


def step_ratios(job: Job, repeats: int) -> str:
    """Says how long a settled step with its gradient takes, over Adam's."""
    (params, batches), calls = job.inputs(0), {}
    for name, tx in OPTIMIZERS.items():
        carry = params, jax.tree.map_with_path(settled, tx.init(params))
        scan = jax.jit(functools.partial(jax.lax.scan, descend(job.loss, tx)))
        calls[name] = functools.partial(scan.lower(carry, batches).compile(), carry, batches)
    times = [[seconds(call) for call in calls.values()] for _ in range(repeats)]
    adam, *others = np.median(times, axis=0)
    return ", ".join(
        f"{name} {time / adam:.2f}" for name, time in zip(list(calls)[1:], others, strict=True)
    )


def train(name: str, tx: optax.GradientTransformation, steps: int) -> float:
    """Prints a row for one run, and returns its seconds."""
    start = time.perf_counter()
    loss = text.large_transformer(steps).scorer(lambda _: tx)(None, 0)
    elapsed = time.perf_counter() - start
    show(name, [f"{steps:,}", f"{elapsed:.0f}", f"{loss:.3f}"])
    return elapsed


def train_adam(peak: float, steps: int) -> float:
    return train(f"Adam, cosine from {peak:g}", cosine(steps, optax.adam(1.0))(peak), steps)


if __name__ == "__main__":
    print("A step over Adam's:", step_ratios(text.large_transformer(TIMED_STEPS), repeats=3))
    header("optimizer", "steps", "seconds", "loss on fresh text")
    soap_seconds = train("`ctw_soap`", OPTIMIZERS["`ctw_soap`"], STEPS)
    train("`ctw_adam`", OPTIMIZERS["`ctw_adam`"], STEPS)
    train(f"SOAP, cosine from {PEAKS[0]:g}", cosine(STEPS, PLAIN_SOAP)(PEAKS[0]), STEPS)
    adam_seconds = train_adam(PEAKS[0], STEPS)
    for peak in PEAKS:
        train_adam(peak, round(STEPS * soap_seconds / adam_seconds))
