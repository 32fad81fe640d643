"""What each term and each constant of the models earns: the loss without it, over the loss with it.

The constants are traced, so a case is compiled once for all variants. Only the cases that are in
view take part, as parts are kept or deleted by these figures.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax.models.rule import (
    autoregression,
    bettors,
    coins,
    columns,
    extent,
    fence,
    priors,
    spikes,
    splits,
    watch,
)
from ctw_jax.models.rule.batch import Batch
from ctw_jax.models.rule.targets import number
from ctw_jax.models.rule.terms import TERMS, centres, line, pairs, tails
from ctw_jax.models.running import programs

from model_quality import model_of as stream_model
from printing import geometric_mean, header, show
from streams import sets, tables
from streams.peers import score
from table_quality import model_of as table_model

ROWS = 12_000  # A long table is cut to this many.
NEVER = 1e15
# Each of these values switches off the clause that its constant belongs to.
CONSTANTS = {
    "the line learns none of the trees' part": (number, "HANDOVER", 0),
    "almost no least ridge on the line": (line, "RIDGE", 0.01),
    "the ridges of the line and the words are not learned": (priors, "BRISK", 0),
    "the bettor on its rate never forgets": (line, "_MEMORY", NEVER),
    "no steady rate on the level": (line, "_STEADY", 0),
    "that bettor is no bolder than KT": (line, "_BOLDNESS", 1),
    "it starts with almost no prior": (line, "_PRIOR", 0.1),
    "a feature's unit never forgets": (columns, "UNIT_MEMORY", 10**8),
    "no limit on a tail's reach": (tails, "_REACH", NEVER),
    "a tail's size never fades": (tails, "_FADING", 1),
    "the centres' weight never forgets": (centres, "_MEMORY", NEVER),
    "a centre counts in full at once": (centres, "_HALF_SURE", 1e-6),
    "the weight has almost no prior": (centres, "_PRIOR", 0.1),
    "the categories' priors stay as they start": (priors, "_RATE", 0),
    "their payoffs never fade": (priors, "_MEMORY", NEVER),
    "the factors of pairs move with no caution": (pairs, "_CAUTION", 0),
    "their gate has no doubt": (pairs, "_DOUBT", 1e-6),
    "and never forgets": (pairs, "_MEMORY", NEVER),
    "no floor under the trees' wealth": (bettors, "LEAST_WEALTH", 0.01),
    "a node starts with almost no prior": (bettors, "_PRIOR", 0.1),
    "no limit on a bet": (coins, "_LARGEST_BET", NEVER),
    "a node waits for no mass at first": (splits, "FIRST_REVIEW", 1e-6),
    "nor for any growth": (splits, "GROWTH", 0),
    "no node splits anew": (splits, "RESPLIT", NEVER),
    "no favoured columns": (splits, "FAVOUR", 1e-4),
    "a light node names favourites too": (splits, "_SURE", 0),
    "sides are steps, and not ramps": (splits, "_STEEPNESS", 1e3),
    "the autoregression never forgets": (autoregression, "_MEMORY", NEVER),
    "no ridge on the autoregression": (autoregression, "_RIDGE", 0.01),
    "the errors' unit never forgets": (fence, "_UNIT_MEMORY", 10**8),
    "no bound on a prediction": (extent, "_MARGIN", NEVER),
    "spikes do not widen the unit": (spikes, "_UNIT", 0),
    "nor slow the level": (spikes, "_ENOUGH", 0),
    "no jumps": (fence, "_MOST_JUMPS", 0),
    "never lost": (watch, "_LOST", NEVER),
}
NO_BETTOR = "no bettor on the line's rate"
SILENCED = ["line", "tails", "gaps", "centres", "categories", "pairs", "trees"]
VARIANTS = [*(f"no {name}" for name in SILENCED), "no autoregression", NO_BETTOR, *CONSTANTS]


@contextlib.contextmanager
def switched(is_off: dict[str, jax.Array]) -> Iterator[None]:
    """Puts each variant in place wherever its traced flag is set."""

    def silenced(read: Callable, flag: jax.Array) -> Callable:
        def quiet_read(term, scene):
            reading = read(term, scene)
            offers = tuple(~flag * offer for offer in reading.offers)
            return reading._replace(share=~flag * reading.share, offers=offers)

        return quiet_read

    value, winnings = autoregression.Autoregression.value, line.Line.winnings
    changes = [
        (
            autoregression.Autoregression,
            "value",
            lambda *own: ~is_off["no autoregression"] * value(*own),
        ),
        # A bettor that loses everything leaves the rate at that of least squares.
        (line.Line, "winnings", lambda *own: ~is_off[NO_BETTOR] * winnings(*own)),
    ]
    for name in SILENCED:
        changes.append((TERMS[name], "read", silenced(TERMS[name].read, is_off[f"no {name}"])))
    for variant, (module, name, off) in CONSTANTS.items():
        changes.append((module, name, jax.numpy.where(is_off[variant], off, getattr(module, name))))
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        yield


@jax.jit
def predictions(is_off: dict[str, jax.Array], state: cj.ModelState, rows: jax.Array) -> jax.Array:
    with switched(is_off):
        prompt = Batch.none(state.layout.room, rows.dtype)
        answers = programs.run.__wrapped__(prompt, state.packed(), rows)[1].prediction
    return answers[..., : state.layout.target.classes or None]


def ratios(model: cj.Model, X: np.ndarray, y: np.ndarray, loss: Callable) -> np.ndarray:
    state = model.init(X.shape[1])
    rows = model._rows(state, X, X, y, None)
    losses = []
    for chosen in [None, *VARIANTS]:
        is_off = {variant: variant == chosen for variant in VARIANTS}
        losses.append(loss(np.asarray(predictions(is_off, state, rows))))
    return np.nan_to_num(np.divide(losses[1:], losses[0]), nan=np.inf)


def of_table(table: tables.Table) -> np.ndarray:
    table = table._replace(frame=table.frame[:ROWS], y=table.y[:ROWS])
    return ratios(table_model(table), table.X, table.y, table.loss)


def of_stream(stream: sets.Stream) -> np.ndarray:
    X = np.asarray(stream.X, float)
    return ratios(stream_model(stream), X, stream.y, lambda found: score(stream, found))


def main() -> None:
    groups = {"table": (tables.IN_VIEW, of_table), "stream": (sets.CORE | sets.FURTHER, of_stream)}
    found: dict[str, dict] = {kind: {} for kind in groups}
    for kind, (cases, measure) in groups.items():
        for name, load in cases.items():
            found[kind][f"{name} ({kind})"] = own = measure(load())
            print(name, own.round(3).tolist(), file=sys.stderr, flush=True)

    cases = found["table"] | found["stream"]
    means = [geometric_mean(group.values()) for group in found.values()]
    header("variant", "long tables", "short streams", "worst")
    for k, variant in enumerate(VARIANTS):
        worst = max(cases, key=lambda name: cases[name][k])
        show(variant, [*(f"{own[k]:.3f}" for own in means), f"{worst}, {cases[worst][k]:.2f}"])


if __name__ == "__main__":
    main()
