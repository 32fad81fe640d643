"""What each constant of `ctw_adam(steps=...)` earns: the loss without it, over the loss with it.

The constants are traced, so a job is compiled once for all variants. Only quick jobs that are in
view take part, as parts are kept or deleted by these figures.
"""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ctw_jax.optim.rate_free import gradient_scale, rate_floor, rates, rule, sign_tree, state
from ctw_jax.optim.rate_free.transformation import ADAM, with_constants

from jobs import JOBS
from jobs.job import Job
from optimizer_quality import mean_scorer
from printing import geometric_mean, header, show

CHOSEN = [
    *("CNN", "residual network", "autoencoder", "150 steps", "low noise", "ill-conditioned"),
    *("raw table", "variational inference", "matrix factorization", "Metro", "rare clicks"),
    *("mixture of experts", "batch normalization", "Gaussian process", "policy gradient", "GAN"),
]
NEVER = 1e15
# Each of these values switches off the clause that its constant belongs to.
SEARCHED = {
    "inertia": 0,
    "focus": 0,
    "loud": 1 / NEVER,
    "sharing": 0,
    "gain": 0,
    "young_gain": 0,
    "rise": 0,
    "fall": 0,
    "credit": 0,
    "most_winnings": NEVER,
    "share": 0,
    "cap": NEVER,
}
FIXED = {
    "STREAK": (rates, 1000),
    "LEAST_SIZE": (rates, 0),
    "STRETCHING": (rates, 0),
    "REST": (rate_floor, 0),
    "STILL_WINNING": (rate_floor, NEVER),
    "LEAST_DIRECTION": (state, 0),
    "FAINT_RATE": (rule, 0),
    "QUIET": (gradient_scale, 0),
    "AUDIBLE": (gradient_scale, 1 / NEVER),
    "HARMLESS": (gradient_scale, 0),
    "SPIKE": (gradient_scale, NEVER),
    "TAX": (sign_tree, 0),
    "COUNT_FADING": (sign_tree, 1),
    "MOST_LOG_BETA": (sign_tree, NEVER),
    "FORGETTING": (rate_floor, 0),
    "WARM_UP": (rate_floor, 1),
}
VARIANTS = [*SEARCHED, *FIXED]


def switched(is_off: dict[str, jax.Array], steps: int) -> optax.GradientTransformation:
    """`ctw_adam` with each variant in place wherever its traced flag is set."""
    usual = rates.Constants()
    changes = {
        key: jnp.where(is_off[key], off, getattr(usual, key)) for key, off in SEARCHED.items()
    }
    inner = with_constants(ADAM, usual._replace(**changes), steps=steps)

    def update(*arguments):
        with contextlib.ExitStack() as stack:
            for name, (module, off) in FIXED.items():
                value = jnp.where(is_off[name], off, getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, value))
            return inner.update(*arguments)

    return optax.GradientTransformation(inner.init, update)


def ratios(job: Job) -> np.ndarray:
    steps = job.steps
    score = mean_scorer(job, lambda is_off: switched(is_off, steps))
    usual, *others = (
        score({variant: variant == chosen for variant in VARIANTS}) for chosen in [None, *VARIANTS]
    )
    return np.divide(others, usual)


if __name__ == "__main__":
    found = {}
    for name in CHOSEN:
        found[name] = ratios(JOBS[name]())
        print(name, found[name].round(2).tolist(), file=sys.stderr, flush=True)
        Job.inputs.cache_clear()
        jax.clear_caches()
    header("without", "mean", "median", "worst")
    for k, variant in enumerate(VARIANTS):
        own = {name: row[k] for name, row in found.items()}
        worst, values = max(own, key=own.get), list(own.values())
        cells = [geometric_mean(values), np.median(values), f"{worst}, {own[worst]:.2f}"]
        show(f"`{variant}`", cells)
