"""What the line's share of the trees' part is worth where the target has a trend.

Each figure is the squared error without that share, over the error with it.
"""

from unittest import mock

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax.models.rule.targets import number

from printing import geometric_mean, header, show, show_bold

ROWS, SEEDS = 6000, 5
SCORED, AHEAD = slice(1000, None), slice(5000, None)


def streams(seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng, time = np.random.default_rng(seed), np.arange(ROWS)
    x, noise = rng.normal(size=(ROWS, 4)), rng.normal(size=ROWS)
    timed, hour = np.column_stack([x, time]), time % 24
    line, bend = x @ rng.normal(0, 2, 4) + noise, 3 * np.abs(x[:, 0]) + noise
    return {
        "a line and a trend, with the time": (timed, line + 0.05 * time),
        "the same without the time": (x, line + 0.02 * time),
        "a bend and a trend, with the time": (timed, bend + 0.01 * time),
        "that without the time": (x, bend + 0.01 * time),
        "a trend and office hours": (
            np.column_stack([time, hour]),
            time / 40 + 5 * (hour > 8) + noise,
        ),
        "growth by a constant factor": (timed, bend + np.exp(time / 1200)),
        "no trend": (timed, bend),
    }


def errors(x: np.ndarray, y: np.ndarray) -> list[float]:
    """The error online, and that on the last thousand rows with no more learning."""
    model = cj.regressor()
    online = np.asarray(model.run(x, y).predictions)
    state = model.run(x[: AHEAD.start], y[: AHEAD.start]).state
    ahead = np.asarray(model.predict(state, x[AHEAD]))
    return [np.mean((online - y)[SCORED] ** 2), np.mean((ahead - y[AHEAD]) ** 2)]


def all_errors() -> np.ndarray:
    jax.clear_caches()
    return np.array([[errors(*own) for own in streams(seed).values()] for seed in range(SEEDS)])


def main() -> None:
    usual = all_errors()
    with mock.patch.object(number, "HANDOVER", 0):
        ratios = geometric_mean(all_errors() / usual)
    header("stream", "online", "a thousand rows ahead")
    for name, own in zip(streams(0), ratios, strict=True):
        show(name, own)
    show_bold("all", geometric_mean(ratios))


if __name__ == "__main__":
    main()
