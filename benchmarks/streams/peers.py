"""Other online models. Each predicts every row of a stream before it learns from that row.

A prediction is a number, or a row of probabilities with one for each class.
"""

import numba
import numpy as np
import vowpalwabbit
from river import forest
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from streams.sets import Stream

FIRST_SCORED = 20
RATES = np.logspace(-4, 0.5, 19)


def score(stream: Stream, predictions: np.ndarray) -> float:
    """The mean absolute error or the Brier score, from row 21 on."""
    errors = (targets(stream) - np.reshape(predictions, (len(stream.y), -1)))[FIRST_SCORED:]
    return float(np.mean(np.square(errors).sum(axis=1) if stream.classes else np.abs(errors)))


def targets(stream: Stream) -> np.ndarray:
    return np.eye(stream.classes)[stream.y] if stream.classes else stream.y[:, None]


def tuned_linear(stream: Stream, block: int = 1) -> np.ndarray:
    """The best in hindsight of SGD and AdaGrad at 19 rates, with either loss for a number."""
    runs = (
        _linear(stream.X, targets(stream), rate, adagrad, absolute, block)
        for rate in RATES
        for adagrad in (False, True)
        for absolute in ((False,) if stream.classes else (False, True))
    )
    with np.errstate(all="ignore"):
        return min(runs, key=lambda run: np.nan_to_num(score(stream, run), nan=np.inf))


@numba.njit
def _linear(X, Y, rate, adagrad, absolute, block):
    """A linear model on features and a target that are standardized by their running moments.

    It predicts each `block` of rows before it learns from them.
    """
    (rows, dim), outputs = X.shape, Y.shape[1]
    weights, squares = np.zeros((outputs, dim + 1)), np.full((outputs, dim + 1), 1e-12)
    mean, spread, level, noise = np.zeros(dim), np.zeros(dim), 0.0, 0.0
    predictions = np.zeros_like(Y)
    for now in range(rows):
        step = X[now] - mean
        mean += step / (now + 1)
        spread += step * (X[now] - mean)
        deviation, first = np.sqrt(spread / (now + 1) + 1e-300), now - now % block
        fit = _fit(weights, np.append((X[now] - mean) / deviation, 1.0))
        predictions[now] = fit if outputs > 1 else level + fit * np.sqrt(noise / max(first, 1))
        if now + 1 < first + block:
            continue
        for t in range(first, now + 1):
            z, target = np.append((X[t] - mean) / deviation, 1.0), Y[t]
            if outputs == 1:
                change = Y[t, 0] - level
                level += change / (t + 1)
                noise += change * (Y[t, 0] - level)
                target = (Y[t] - level) / np.sqrt(noise / (t + 1) + 1e-300)
            error = _fit(weights, z) - target
            grad = np.outer(np.sign(error) if absolute else error, z)
            squares += grad**2
            weights -= rate * (grad / np.sqrt(squares) if adagrad else grad)
    return predictions


@numba.njit
def _fit(weights, z):
    margins = (weights * z).sum(axis=1)
    odds = np.exp(margins - margins.max())
    return odds / odds.sum() if len(margins) > 1 else margins


def adaptive_forest(stream: Stream) -> np.ndarray:
    return _river((forest.ARFClassifier if stream.classes else forest.ARFRegressor)(seed=0), stream)


def mondrian_forest(stream: Stream) -> np.ndarray:
    return _river((forest.AMFClassifier if stream.classes else forest.AMFRegressor)(seed=0), stream)


def _river(model, stream: Stream) -> np.ndarray:
    predictions = []
    for values, y in zip(stream.X.tolist(), stream.y.tolist(), strict=True):
        x = dict(enumerate(values))
        if stream.classes:
            shares = model.predict_proba_one(x)
            predictions.append([shares.get(k, 0.0) for k in range(stream.classes)])
        else:
            predictions.append(model.predict_one(x) or 0.0)
        model.learn_one(x, y)
    return np.array(predictions)


def vowpal_wabbit(stream: Stream) -> np.ndarray:
    """`--coin` on the raw features, one against the rest for classes."""
    task = f"--oaa {stream.classes} --probabilities --loss_function logistic"
    model = vowpalwabbit.Workspace(f"--coin --quiet {task if stream.classes else ''}")
    predictions = []
    for x, y in zip(stream.X.tolist(), stream.y.tolist(), strict=True):
        features = "| " + " ".join(f"{j}:{value}" for j, value in enumerate(x))
        predictions.append(model.predict(features))
        model.learn(f"{y + bool(stream.classes)} {features}")
    model.finish()
    return np.array(predictions)


def refitted_boosting(stream: Stream) -> np.ndarray:
    """Gradient boosting, fitted anew to all the past whenever that has grown by a quarter."""
    X, y, classes = stream
    predictions, seen = np.zeros_like(targets(stream)), FIRST_SCORED
    kind = HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor
    while seen < len(y):
        ahead = slice(seen, seen + seen // 4)
        if len(labels := np.unique(y[:seen])) == 1:
            predictions[ahead] = targets(stream)[0]
        elif classes:
            predictions[ahead, labels] = kind().fit(X[:seen], y[:seen]).predict_proba(X[ahead])
        else:
            predictions[ahead, 0] = kind().fit(X[:seen], y[:seen]).predict(X[ahead])
        seen = ahead.stop
    return predictions


def last_target(stream: Stream) -> np.ndarray:
    return np.roll(targets(stream), 1, axis=0)


PEERS = {
    "adaptive forest": adaptive_forest,
    "Mondrian forest": mondrian_forest,
    "VW `--coin`": vowpal_wabbit,
    "boosting": refitted_boosting,
    "last target": last_target,
}
