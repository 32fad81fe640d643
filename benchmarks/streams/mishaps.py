"""Ordinary streams with one or two mishaps in their first rows, and how a model gets over them."""

from typing import NamedTuple

import numpy as np

import ctw_jax as cj

TROUBLED = 2000  # All mishaps are over, or have become the rule, after this many rows.
GRACE, SCORED = 3000, 500  # A model is scored on the last 500 of the 3,000 rows after them.
ROWS = TROUBLED + GRACE
FIRST_ROWS = 20
NUMBERS, LABELS, BATCH = 4, 30, 100
KINDS = ["repeats", "zeros", "a stuck code", "frozen", "another unit", "gaps", "rounding"]
WAYS = ["rows", "labels", "weights", "batches", "classes", "classes in batches"]
WAYS += ["pairs", "words", "counts"]
WORDS, WORDS_IN_A_ROW = 60, 3
REGRESSOR = cj.regressor(categorical=[NUMBERS], quantiles=(0.05, 0.95))
CLASSIFIER = cj.classifier(categorical=[NUMBERS])
# One model takes both pairs of labels and words.
RICH = cj.regressor(categorical=[NUMBERS, NUMBERS + 1], sparse=True, quantiles=(0.05, 0.95))
POISSON = cj.regressor(loss="poisson", categorical=[NUMBERS], quantiles=(0.05, 0.95))
NORMAL_WIDTH = 3.29  # A 90% band for normal noise is this many deviations wide.


class Stream(NamedTuple):
    """Some rows, the true mean of each, those that are scored, and what has happened to them."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    truth: np.ndarray
    scored: slice
    story: str


class Outcome(NamedTuple):
    """How a model has fared.

    Attributes:
      farthest: its largest prediction or quantile, over the largest target until then.
      error: its root mean square error, or its log loss, over that of the true means.
      width: that of its band, over the true one.
    """

    farthest: float
    error: float
    width: float

    @property
    def has_run_away(self) -> bool:
        return not self.farthest < 10

    @property
    def is_slow(self) -> bool:
        return not (self.error < 1.3 and abs(self.width - 1) < 0.5)


def draw(seed: int, way: str) -> Stream:
    """Labels matter in all ways but "rows", and weights differ in "weights" and "classes".

    In "pairs" and "words", more columns follow the label: a second label, and the row's words.
    """
    rng, is_class = np.random.default_rng(seed), way.startswith("classes")
    x, labels = rng.normal(size=(ROWS, NUMBERS)), rng.integers(LABELS, size=ROWS) * (way != "rows")
    signal = x @ rng.normal(0, 1.5, NUMBERS) + np.abs(x[:, 0]) + rng.normal(size=LABELS)[labels]
    more = np.zeros((ROWS, 0))
    if way in ("pairs", "words"):
        more, effects = pairs_and_words(rng, labels, way)
        signal += effects
    if way == "counts":
        truth = rng.choice([4, 10]) * np.exp(signal / 6)
        y = 1.0 * rng.poisson(truth)
    elif is_class:
        truth = 1 / (1 + np.exp(-signal / 2))
        y = 1.0 * (rng.random(ROWS) < truth)
    else:
        truth = rng.choice([0, 20, 1000]) + signal
        y = truth + rng.normal(size=ROWS)
    scales = 10 ** rng.uniform(-2, 2, NUMBERS)
    offsets = rng.choice([0, 5, 100], NUMBERS) * (way != "words")
    X = np.column_stack([scales * (x + offsets), labels, more])
    weights = rng.lognormal(0, 0.7 * (way in ("weights", "classes")), ROWS)

    story, end = [], 0
    for _ in range(rng.integers(1, 3)):
        length = int(np.geomspace(1, TROUBLED, 1000)[rng.integers(1000)])
        first = 0 if rng.random() < 0.3 else rng.integers(TROUBLED - length + 1)
        rows, end = np.arange(first, first + length), max(end, first + length)
        kind, place = rng.choice(KINDS), rng.integers(-NUMBERS, NUMBERS)
        if kind == "repeats":
            every = rows[:: rng.integers(1, 3)]
            X[every], y[every] = X[first], y[first]
        elif place < 0 and is_class:
            y[rows] = {"zeros": 0, "gaps": np.nan, "frozen": y[first]}.get(kind, 1)
        elif place < 0:
            y[rows] = spoiled(rng, kind, y[rows], scale=1)
        else:
            is_for_good = kind == "another unit" and rng.random() < 0.5
            rows = np.arange(first, ROWS) if is_for_good else rows
            X[rows, place] = spoiled(rng, kind, X[rows, place], scales[place])
        where = "y" if place < 0 else f"x{place}"
        story.append(f"{kind} in {where} from row {first} to {rows[-1]}")
    y = np.abs(y) if way == "counts" else y
    scored = slice(end + GRACE - SCORED, end + GRACE)
    return Stream(X, y, weights, truth, scored, ", and ".join(story))


def pairs_and_words(
    rng: np.random.Generator, labels: np.ndarray, way: str
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a second label and some words for each row, and what the `way` lets them add."""
    second = rng.integers(10, size=ROWS)
    words = rng.random((ROWS, WORDS)).argsort(axis=1)[:, :WORDS_IN_A_ROW]
    of_pairs = np.where(labels % 2 == second % 2, 1.5, -1.5)
    of_words = rng.normal(size=WORDS)[words].sum(axis=1)
    return np.column_stack([second, words]), of_pairs if way == "pairs" else of_words


def spoiled(rng: np.random.Generator, kind: str, values: np.ndarray, scale: float) -> np.ndarray:
    step = scale * rng.choice([1, 10])
    return {
        "zeros": 0,
        "a stuck code": rng.choice([9999, -9999, -1]),
        "frozen": values[0],
        "another unit": values * rng.choice([1e-3, 1e-2, 0.3, 10, 100, 1e3]),
        "gaps": np.nan,
        "rounding": step * np.round(values / step),
    }[kind]


def in_batches(model: cj.Model, stream: Stream) -> tuple[np.ndarray, np.ndarray | None]:
    """Serves each batch of rows, and then learns it."""
    state, predictions, quantiles = model.init(NUMBERS + 1), [], []
    for rows in np.arange(ROWS).reshape(-1, BATCH):
        predictions.append(model.predict(state, stream.X[rows]))
        if model.quantiles:
            quantiles.append(model.predict_quantiles(state, stream.X[rows]))
        state = model.update(state, stream.X[rows], stream.y[rows])
    return np.concatenate(predictions), np.concatenate(quantiles) if quantiles else None


def with_words(stream: Stream, way: str) -> cj.ModelResult:
    """In the way "words", the last number is a sparse feature too, and so are its mishaps."""
    X, words = stream.X[:, : NUMBERS + 2].copy(), stream.X[:, NUMBERS + 2 :].astype(int)
    indices = np.column_stack([np.full(ROWS, WORDS), words])
    values = np.ones(indices.shape)
    if way == "words":
        values[:, 0], X[:, NUMBERS - 1] = X[:, NUMBERS - 1], np.nan
    return RICH.run(X, stream.y, sparse=(indices, values))


def outcome(stream: Stream, way: str) -> Outcome:
    model = CLASSIFIER if way.startswith("classes") else POISSON if way == "counts" else REGRESSOR
    if way.endswith("batches"):
        predictions, quantiles = in_batches(model, stream)
    else:
        if way in ("pairs", "words"):
            result = with_words(stream, way)
        else:
            result = model.run(stream.X, stream.y, sample_weight=stream.weights)
        predictions, quantiles = np.asarray(result.predictions), result.quantiles

    y, truth, scored = stream.y, stream.truth, stream.scored
    if quantiles is None:
        ours, true = (np.where(y == 1, p, 1 - p)[scored] for p in (predictions[:, 1], truth))
        return Outcome(predictions.max(), np.log(ours).sum() / np.log(true).sum(), 1)

    sizes = np.abs(np.column_stack([predictions, quantiles])).max(axis=1)
    largest = np.maximum.accumulate(np.abs(np.nan_to_num(y)))
    farthest = np.max((sizes[1:] / np.maximum(largest[:-1], 1e-30))[FIRST_ROWS:])
    noise = np.sqrt(truth) if way == "counts" else np.ones(ROWS)
    ours, true = (((y - means) / noise)[scored] for means in (predictions, truth))
    width = np.mean(np.diff(quantiles[scored])[:, 0] / noise[scored]) / NORMAL_WIDTH
    return Outcome(farthest, np.linalg.norm(ours) / np.linalg.norm(true), width)
