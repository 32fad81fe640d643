"""Fine-tuning real weights: `ctw_adam` and Prodigy at their defaults, beside tuned Adam."""

import sys

import jax
import optax

import ctw_jax as cj

from jobs import PRETRAINED
from jobs.job import Job, descend


def held_out_loss(job: Job, make, settings: list) -> list[float]:
    """Trains with `make(setting)` for each setting, in steps that share one compilation."""

    @jax.jit(donate_argnums=1)
    def step(setting, carry: tuple, batch: jax.Array) -> tuple:
        return descend(job.loss, make(setting))(carry, batch)[0]

    losses, (start, batches) = [], job.inputs(0)
    for setting in settings:
        carry = jax.tree.map(jax.numpy.copy, (start, make(setting).init(start)))
        for batch in jax.device_get(batches):
            carry = step(setting, carry, batch)
        losses.append(float(jax.jit(job.final)(carry[0])))
    return losses


def main(names: list[str]) -> None:
    print("| job | start | Adam by rate | `ctw_adam` | with steps | Prodigy |")
    print("| --- " * 6 + "|")
    for name in names:
        job = PRETRAINED[name]()
        rates = [job.rate * 10**power for power in (-0.5, 0, 0.5)]
        start, adams = (
            float(jax.jit(job.final)(job.inputs(0)[0])),
            held_out_loss(job, optax.adam, rates),
        )
        cells = [", ".join(f"{x:.3f} ({rate:.0e})" for x, rate in zip(adams, rates, strict=True))]
        for tx in (cj.ctw_adam(), cj.ctw_adam(steps=job.steps), optax.contrib.prodigy()):
            (loss,) = held_out_loss(job, lambda _, tx=tx: tx, [None])
            cells.append(f"{loss:.3f}, {(start - loss) / (start - min(adams)):.0%}")
        print(f"| {name} | {start:.3f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(PRETRAINED))
