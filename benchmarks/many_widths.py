"""What one process pays for fitting tables of 300 widths in turn, as the tenants of a service are.

It needs Linux, where a process may have only so many memory maps, by default 65,530.
"""

import time

import jax
import numpy as np
import psutil

from ctw_jax.estimators import CTWRegressor

from printing import header, show

ROWS, WIDEST = 300, 300
REPORTED = 1, 10, 30, 100, WIDEST


def main() -> None:
    compiled = []

    def listen(event: str, seconds: float, **details: object) -> None:
        compiled.extend([seconds] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    rng, process, start = np.random.default_rng(0), psutil.Process(), time.process_time()
    header("widths so far", "programs", "seconds of CPU", "memory, MB", "memory maps")
    for width in range(1, WIDEST + 1):
        X = rng.normal(size=(ROWS, width))
        CTWRegressor().fit(X, X[:, 0]).predict(X)
        if width in REPORTED:
            megabytes, maps = process.memory_info().rss / 1e6, process.memory_maps(grouped=False)
            figures = len(compiled), time.process_time() - start, megabytes, len(maps)
            show(str(width), [f"{figure:,.0f}" for figure in figures])


if __name__ == "__main__":
    main()
