"""Side-by-side timing."""

import time
from collections.abc import Callable

import jax
import numpy as np


def seconds(call: Callable) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def side_by_side(calls: dict[str, Callable], repeats: int = 15) -> dict[str, float]:
    """Each call's median seconds, warm. They take turns, so a noisy machine slows them alike."""
    times = [[seconds(call) for call in calls.values()] for _ in range(repeats + 1)]
    return dict(zip(calls, np.median(times[1:], axis=0).tolist(), strict=True))
