"""`regressor` and `classifier` beside their peers, and with each of their parts left out."""

import contextlib
from unittest import mock

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax.learners.feature_coins import FeatureCoins

from streams.peers import FIRST_SCORED, PEERS, score, tuned_linear
from streams.sets import CORE, FURTHER, HELD_OUT, Stream

GROUPS = {"core streams": CORE, "further streams": FURTHER, "held-out streams": HELD_OUT}
DELAY = 24
STEADY = """Phishing,Bananas,Shuttle,Friedman,Agrawal,linear,ImageSegments,digits,diamonds,wages
credit default,concrete,deliveries,churn,spam,cells,olive oils""".replace("\n", ",").split(",")


def without_sides(sums, squares, features, _):
    only_one = features * (np.arange(features.shape[-1]) == features.shape[-1] - 1)
    return FeatureCoins(sums, squares, only_one, only_one)


# Each entry replaces one name inside the package.
ABLATIONS = {
    "no trees": ("ctw_jax.models.rule.STAKE", 0),
    "depth 0": ("__main__.OPTIONS", {"depth": 0}),
    "CTW's weights held fixed": ("ctw_jax.learners.ctw.log", lambda ratios: 0 * ratios),
    "no sides in the nodes": ("ctw_jax.models.trees.FeatureCoins", without_sides),
    "no carry": ("ctw_jax.models.carry.Carry.value", lambda self, fit: 0 * fit),
    "no bettor on the line's rate": ("ctw_jax.models.line.BOLDNESS", 0),
    "no correlations in the line": ("ctw_jax.models.line.BLOCK", 1),
}
OPTIONS: dict = {}


def model_of(stream: Stream) -> cj.Model:
    return cj.classifier(stream.classes, **OPTIONS) if stream.classes else cj.regressor(**OPTIONS)


def ours(stream: Stream) -> np.ndarray:
    return np.asarray(model_of(stream).run(stream.X, stream.y).predictions)


def late(stream: Stream) -> np.ndarray:
    """Each row is learned only after `DELAY` more have been predicted."""
    model, (X, y, _) = model_of(stream), stream

    def step(state: cj.ModelState, rows: tuple) -> tuple:
        return model.update(state, *rows[1:]), model.predict(state, rows[0])

    known = np.where(np.arange(len(y)) < DELAY, np.nan, np.roll(y, DELAY))
    return np.asarray(
        jax.lax.scan(step, model.init(X.shape[1]), (X, np.roll(X, DELAY, 0), known))[1]
    )


def print_late(streams: dict[str, Stream]) -> None:
    """The losses with late labels over those with prompt ones, on the same rows."""

    def ratios(stream: Stream) -> list[float]:
        rest = Stream(stream.X[DELAY:], stream.y[DELAY:], stream.classes)
        runs = late(stream), ours(stream), tuned_linear(stream, DELAY), tuned_linear(stream)
        losses = [score(rest, run[DELAY:]) for run in runs]
        return [losses[0] / losses[1], losses[2] / losses[3], losses[0] / losses[2]]

    table = {name: ratios(stream) for name, stream in streams.items()}
    header("streams", "ours, over prompt", "linear, over prompt", "ours over linear, both late")
    show("steady", geometric_mean(map(table.get, STEADY)))
    show("in time order", geometric_mean(row for name, row in table.items() if name not in STEADY))
    for name in sorted(table, key=lambda name: -table[name][0])[:3]:
        show(name, table[name])


def left_alone(stream: Stream, online: np.ndarray) -> float:
    """The loss on the last fifth of the rows with no more learning, over the loss with it."""
    model, (X, y, classes), seen = model_of(stream), stream, len(stream.y) * 4 // 5
    state = model.run(X, np.where(np.arange(len(y)) < seen, y, np.nan)).state
    rest = Stream(X[seen:], y[seen:], classes)
    return score(rest, model.predict(state, rest.X)) / score(rest, online[seen:])


def miscalibration(stream: Stream, shares: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    shares, y = shares[FIRST_SCORED:], stream.y[FIRST_SCORED:]
    confidence, right = shares.max(axis=1), shares.argmax(axis=1) == y
    return np.abs(np.bincount((10 * confidence).astype(int), confidence - right)).sum() / len(y)


def show(name: str, cells) -> None:
    words = (cell if isinstance(cell, str) else f"{cell:.2f}" for cell in cells)
    print(f"| {name} | {' | '.join(words)} |", flush=True)


def header(*names: str) -> None:
    print()
    show(names[0], names[1:])
    show("---", ["---"] * len(names[1:]))


def geometric_mean(rows) -> np.ndarray:
    return np.exp(np.log(list(rows)).mean(axis=0))


@contextlib.contextmanager
def replaced(name: str, value):
    jax.clear_caches()
    with mock.patch(name, value):
        yield
    jax.clear_caches()


def main() -> None:
    streams = {name: load() for group in GROUPS.values() for name, load in group.items()}
    linear = {name: score(stream, tuned_linear(stream)) for name, stream in streams.items()}
    online, table = {}, {}
    header("stream", "ours", *PEERS)
    for title, group in GROUPS.items():
        for name in group:
            stream = streams[name]
            online[name] = ours(stream)
            runs = [online[name], *(peer(stream) for peer in PEERS.values())]
            table[name] = [score(stream, run) / linear[name] for run in runs]
            kind = f"{stream.classes} classes" if stream.classes else "number"
            show(f"{name} ({kind})", table[name])
        show(f"**{title}**", [f"**{x:.2f}**" for x in geometric_mean(map(table.get, group))])

    print("\nLeft alone:", {n: round(left_alone(streams[n], online[n]), 2) for n in STEADY})
    labelled = {name: stream for name, stream in streams.items() if stream.classes}
    gaps = {name: miscalibration(stream, online[name]) for name, stream in labelled.items()}
    print("Miscalibration:", {name: round(float(gap), 3) for name, gap in gaps.items()})
    right = online["ImageSegments"].argmax(axis=1) == streams["ImageSegments"].y
    print(f"Accuracy on ImageSegments: {right.mean():.3f}")

    print_late(streams)
    header("variant", *GROUPS, "the stream that loses most")
    for variant, change in ABLATIONS.items():
        with replaced(*change):
            ratios = {name: score(s, ours(s)) / linear[name] for name, s in streams.items()}
        worst = max(ratios, key=lambda name: ratios[name] / table[name][0])
        means = [geometric_mean(map(ratios.get, group)) for group in GROUPS.values()]
        show(variant, [*means, f"{worst}, {table[worst][0]:.2f} to {ratios[worst]:.2f}"])


if __name__ == "__main__":
    main()
