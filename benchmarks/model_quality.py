"""`regressor` and `classifier` on short streams, beside their peers and with late labels.

Arguments choose among the sections: prompt and late.
"""

import sys

import numpy as np

import ctw_jax as cj

from printing import (
    geometric_mean,
    header,
    mean_median_worst,
    show,
    show_bold,
    show_median_and_worst,
)
from streams.peers import FIRST_SCORED, PEERS, score, tuned_linear
from streams.sets import CORE, FURTHER, HELD_OUT, Stream

GROUPS = {"held-out streams": HELD_OUT, "core streams": CORE, "further streams": FURTHER}
BLOCK = 24
STEADY = """Phishing,Bananas,Shuttle,Friedman,Agrawal,linear,ImageSegments,digits,diamonds,wages
credit default,concrete,deliveries,churn,spam,cells,olive oils""".replace("\n", ",").split(",")


def model_of(stream: Stream) -> cj.Model:
    return cj.classifier(stream.classes) if stream.classes else cj.regressor()


def ours(stream: Stream) -> np.ndarray:
    return np.asarray(model_of(stream).run(stream.X, stream.y).predictions)


def in_blocks(stream: Stream) -> np.ndarray:
    """Predicts each block of rows, and then learns it as one batch."""
    model, predictions = model_of(stream), []
    state = model.init(stream.X.shape[1])
    for first in range(0, len(stream.y), BLOCK):
        rows = slice(first, first + BLOCK)
        predictions.append(model.predict(state, stream.X[rows]))
        state = model.update(state, stream.X[rows], stream.y[rows])
    return np.concatenate(predictions)


def left_alone(stream: Stream, online: np.ndarray) -> float:
    """The loss on the last fifth of the rows with no more learning, over the loss with it."""
    model, seen = model_of(stream), len(stream.y) * 4 // 5
    state = model.run(stream.X[:seen], stream.y[:seen]).state
    rest = Stream(stream.X[seen:], stream.y[seen:], stream.classes)
    return score(rest, model.predict(state, rest.X)) / score(rest, online[seen:])


def miscalibration(stream: Stream, shares: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    shares, y = shares[FIRST_SCORED:], stream.y[FIRST_SCORED:]
    confidence, right = shares.max(axis=1), shares.argmax(axis=1) == y
    return np.abs(np.bincount((10 * confidence).astype(int), confidence - right)).sum() / len(y)


def prompt(streams: dict[str, Stream]) -> None:
    online, table = {}, {}
    header("stream", "ours", *PEERS)
    for title, group in GROUPS.items():
        for name in group:
            stream = streams[name]
            online[name] = ours(stream)
            runs = [online[name], *(peer(stream) for peer in PEERS.values())]
            linear = score(stream, tuned_linear(stream))
            table[name] = [score(stream, run) / linear for run in runs]
            show(f"{name} ({stream.classes} classes)" if stream.classes else name, table[name])
        show_bold(title, geometric_mean(map(table.get, group)))
        show_median_and_worst(title, map(table.get, group))

    boosting = 1 + list(PEERS).index("boosting")
    ratios = [table[name][0] / table[name][boosting] for name in HELD_OUT]
    print("\nHeld out, over boosting:", mean_median_worst(ratios))
    print("Left alone:", {n: round(left_alone(streams[n], online[n]), 2) for n in STEADY})
    labelled = {name: stream for name, stream in streams.items() if stream.classes}
    gaps = {name: miscalibration(stream, online[name]) for name, stream in labelled.items()}
    print("Miscalibration:", {name: round(float(gap), 3) for name, gap in gaps.items()})
    right = online["ImageSegments"].argmax(axis=1) == streams["ImageSegments"].y
    print(f"Accuracy on ImageSegments: {right.mean():.3f}")


def late(streams: dict[str, Stream]) -> None:
    """The losses in blocks, from the second block on."""

    def ratios(stream: Stream) -> list[float]:
        rest = Stream(stream.X[BLOCK:], stream.y[BLOCK:], stream.classes)
        runs = in_blocks(stream), ours(stream), tuned_linear(stream, BLOCK)
        blocked, at_once, linear = (score(rest, run[BLOCK:]) for run in runs)
        return [blocked / linear, blocked / at_once]

    table = {name: ratios(stream) for name, stream in streams.items()}
    timed = sorted(set(table) - set(STEADY), key=lambda name: -table[name][0])
    header("streams", "over tuned linear in blocks", "over ours with prompt targets")
    show_bold("steady", geometric_mean(map(table.get, STEADY)))
    show_bold("in time order", geometric_mean(map(table.get, timed)))
    for name in timed:
        show(name, table[name])


if __name__ == "__main__":
    loaded = {name: load() for group in GROUPS.values() for name, load in group.items()}
    for section in (prompt, late):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section(loaded)
