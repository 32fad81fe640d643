"""Pairs of labels, counts, words and `fit`, each beside its strongest peers.

Arguments choose among the sections: pairs, counts, words, fits and replay.
"""

import sys
import time
from collections.abc import Callable

import lightgbm
import numpy as np
import vowpalwabbit
from river import optim, reco
from sklearn.base import clone
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error

from ctw_jax.estimators import CTWClassifier, CTWRegressor
from ctw_jax.estimators.words import of_cell

from printing import header, mean_median_worst, show
from streams import special_tables, tables
from streams.table_peers import refitted, vowpal_wabbit
from streams.tables import Table
from table_quality import model_of

BOOSTING = {"verbose": -1, "n_jobs": 1}


def report(groups: dict, titles: list[str], compare: Callable[[Table], list[float]]) -> None:
    """Prints a row for each table, and a summary of the first column for each group."""
    header("table", *titles)
    for title, group in groups.items():
        firsts = []
        for name, load in group.items():
            cells = compare(load())
            firsts.append(cells[0])
            show(name, cells)
        summary = mean_median_worst(firsts)
        show(f"**{title}**: mean, median, worst", [f"**{summary}**", *[""] * (len(titles) - 1)])


def split(table: Table) -> tuple[tuple, tuple]:
    """The first two thirds of the rows and their targets, and the last third."""
    cut = 2 * len(table.y) // 3
    return (table.frame[:cut], table.y[:cut]), (table.frame[cut:], table.y[cut:])


def factorized(table: Table, rate: float) -> np.ndarray:
    """River's matrix factorization with biases, on the standardized target."""
    steps = {"bias_optimizer": optim.SGD(rate), "latent_optimizer": optim.SGD(rate)}
    model, found = reco.BiasedMF(n_factors=8, seed=0, **steps), []
    mean, deviation = table.y.mean(), table.y.std()
    for (user, item), y in zip(table.X.tolist(), (table.y - mean) / deviation, strict=True):
        found.append(model.predict_one(user, item))
        model.learn_one(user, item, float(y))
    predictions = mean + deviation * np.array(found)
    if not table.classes:
        return predictions
    return np.column_stack([1 - predictions, predictions]).clip(0.01, 0.99)


def pairs() -> None:
    def compare(table: Table) -> list[float]:
        ours = table.loss(model_of(table).run(table.X, table.y).predictions)
        rivals = [
            table.loss(refitted(table)),
            min(table.loss(vowpal_wabbit(table, f"--lrq ab8 -l {rate}")) for rate in (0.15, 0.5)),
            min(table.loss(factorized(table, rate)) for rate in (0.01, 0.03, 0.1)),
        ]
        return [ours / min(rivals), *(ours / loss for loss in rivals)]

    report(special_tables.PAIRS, ["over the best", "LightGBM", "VW `--lrq`", "River"], compare)


def counts() -> None:
    def compare(table: Table) -> list[float]:
        past, (X, y) = split(table)
        models = (
            CTWRegressor(loss="poisson"),
            lightgbm.LGBMRegressor(objective="poisson", **BOOSTING),
        )
        ours, theirs = (model.fit(*past).predict(X) for model in models)
        ratio = mean_poisson_deviance(y, ours) / mean_poisson_deviance(y, theirs)
        return [ratio, ours.sum() / y.sum(), theirs.sum() / y.sum()]

    report(special_tables.COUNTS, ["deviance", "our total", "LightGBM's total"], compare)


def wabbit_on_words(past, targets: np.ndarray, ahead) -> list[float]:
    """One pass of `--coin` over SciPy's rows."""

    def lines(rows) -> list[str]:
        return ["| " + " ".join(map(str, own)) for own in rows.tolil().rows]

    model = vowpalwabbit.Workspace("--coin -b 22 --quiet --loss_function logistic --link logistic")
    for line, target in zip(lines(past), targets, strict=True):
        model.learn(f"{2 * target - 1} {line}")
    return [model.predict(line) for line in lines(ahead)]


def words() -> None:
    def compare(table: Table) -> list[float]:
        (past, targets), (X, y) = split(table)
        ours = log_loss(y, CTWClassifier().fit(past, targets).predict_proba(X))
        counter = CountVectorizer(analyzer=of_cell)
        known, ahead = counter.fit_transform(past.text), counter.transform(X.text)
        tuned = LogisticRegressionCV(
            Cs=np.logspace(-2, 2, 9), cv=3, scoring="neg_log_loss", solver="liblinear"
        )
        rivals = [
            log_loss(y, tuned.fit(known, targets).predict_proba(ahead)),
            log_loss(y, wabbit_on_words(known, targets, ahead)),
        ]
        return [ours / min(rivals), *(ours / loss for loss in rivals)]

    report(special_tables.WORDS, ["over the best", "logistic regression", "VW `--coin`"], compare)


def fitted_loss(model, table: Table) -> tuple[float, float]:
    """The loss on the last third, and the seconds that `fit` took on the rest."""
    past, (X, y) = split(table)
    start = time.process_time()
    model.fit(*past)
    seconds = time.process_time() - start
    if table.classes:
        return log_loss(y, model.predict_proba(X)), seconds
    return mean_squared_error(y, model.predict(X)), seconds


def fits() -> None:
    def compare(table: Table) -> list:
        model = CTWClassifier() if table.classes else CTWRegressor()
        single = clone(model).set_params(max_iter=1)
        fitted_loss(clone(model).set_params(max_iter=2), table)  # This compiles the programs.
        (ours, seconds), (once, once_seconds) = (fitted_loss(own, table) for own in (model, single))
        boosting = lightgbm.LGBMClassifier if table.classes else lightgbm.LGBMRegressor
        theirs, _ = fitted_loss(boosting(**BOOSTING), table)
        return [ours / theirs, ours / once, str(model.n_iter_), f"{seconds / once_seconds:.1f}"]

    titles = ["over LightGBM", "over one pass", "passes", "time over one pass"]
    report(special_tables.FITS, titles, compare)


def replay() -> None:
    """Online, each row is followed by one earlier row, which doubles the time."""
    header("table", "loss with replay, over that without")
    for name in ("Metro, shuffled", "air time", "ratings"):
        table = tables.IN_VIEW[name]()
        rows = np.arange(len(table.y))
        order = np.column_stack([rows, np.random.default_rng(0).integers(rows + 1)]).ravel()
        model = model_of(table)
        replayed = model.run(table.X[order], table.y[order]).predictions[::2]
        show(name, [table.loss(replayed) / table.loss(model.run(table.X, table.y).predictions)])


if __name__ == "__main__":
    for section in (pairs, counts, words, fits, replay):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
