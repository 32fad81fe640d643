"""The peers on the long tables. Each predicts a row before it has learned from that row."""

import lightgbm
import numpy as np
import vowpalwabbit

from streams.tables import FIRST_SCORED, Table

GROWTH = 1.25
MOST_ROUNDS, PATIENCE = 500, 20


def refitted(table: Table, quantile: float | None = None) -> np.ndarray:
    """LightGBM on one thread, fitted anew to all the past whenever that has grown by a quarter.

    Every fifth row tells when to stop boosting, and it is then fitted to all rows for that long.
    """
    frame, y, classes, _ = table
    options = {"verbose": -1, "num_threads": 1} | _objective(classes, quantile)
    predictions = np.zeros((len(y), classes) if classes else len(y))
    seen = FIRST_SCORED
    while seen < len(y):
        past, targets = frame[:seen], y[:seen]
        judging = np.arange(seen) % 5 == 0
        training = lightgbm.Dataset(past[~judging], targets[~judging])
        judges = [training.create_valid(past[judging], targets[judging])]
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        trial = lightgbm.train(options, training, MOST_ROUNDS, judges, callbacks=[stop])
        rounds = max(trial.best_iteration, 1)
        model = lightgbm.train(options, lightgbm.Dataset(past, targets), rounds)
        ahead = slice(seen, int(seen * GROWTH))
        predictions[ahead] = _with_both_classes(model.predict(frame[ahead]), classes)
        seen = ahead.stop
    return predictions


def _objective(classes: int, quantile: float | None) -> dict:
    if classes > 2:
        return {"objective": "multiclass", "num_class": classes, "min_sum_hessian_in_leaf": 1}
    if quantile is not None:
        return {"objective": "quantile", "alpha": quantile}
    return {"objective": "binary" if classes else "l2"}


def _with_both_classes(predictions: np.ndarray, classes: int) -> np.ndarray:
    return np.column_stack([1 - predictions, predictions]) if classes == 2 else predictions


def vowpal_wabbit(table: Table, options: str = "--coin") -> np.ndarray:
    """It has 2**22 hashed weights, and is told each column's mean and deviation beforehand.

    With `--lrq` among the `options`, the first two columns are the namespaces a and b.
    """
    frame, y, classes, _ = table
    if classes > 2:
        task, targets = f"--oaa {classes} --probabilities --loss_function logistic", y + 1
    elif classes:
        task, targets = "--loss_function logistic --link logistic", 2 * y - 1
    else:
        task, targets = "", (y - y.mean()) / y.std()
    words = []
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype == "category":
            words.append(f"c{j}=" + column.cat.codes.astype(str))
        else:
            standardized = (column - column.mean()) / (column.std() or 1)
            words.append(f"c{j}:" + standardized.fillna(0).round(4).astype(str))
    model = vowpalwabbit.Workspace(f"{options} -b 22 --quiet {task}")
    found = []
    for target, *row in zip(targets, *words, strict=True):
        features = "|a {} |b {}".format(*row) if "--lrq" in options else "| " + " ".join(row)
        found.append(model.predict(features))
        model.learn(f"{target} {features}")
    model.finish()
    predictions = np.array(found)
    return _with_both_classes(predictions, classes) if classes else y.mean() + y.std() * predictions
