"""What each part of the models earns: the loss without it, over the loss with it."""

import contextlib
from unittest import mock

import jax
import numpy as np
from model_quality import model_of as stream_model
from table_quality import model_of as table_model

from printing import geometric_mean, header, show
from streams import sets, tables
from streams.peers import score

# A variant has options for the model, and may replace one name inside the package.
VARIANTS = {
    "no trees": ({}, ("ctw_jax.models.bettors.STAKE", 0)),
    "trees of depth 0": ({"depth": 0}, None),
    "CTW's weights held at their prior": ({}, ("ctw_jax.learners.ctw.log", lambda x: 0 * x)),
    "no favourite columns": ({}, ("ctw_jax.models.splits.FAVOUR", 1e-6)),
    "no labels": ({}, ("ctw_jax.models.labels._PRIORS", (1e-12, 1e-12))),
    "no carry": ({}, ("ctw_jax.models.carry.Carry.value", lambda self, fit: 0 * fit)),
    "no bettor on the line's rate": ({}, ("ctw_jax.models.line.BOLDNESS", 0)),
}


def losses(cases: dict, options: dict, replacement: tuple | None) -> dict[str, float]:
    jax.clear_caches()
    found = {}
    with mock.patch(*replacement) if replacement else contextlib.nullcontext():
        for name, case in cases.items():
            if isinstance(case, tables.Table):
                found[name] = case.loss(
                    table_model(case, **options).run(case.X, case.y).predictions
                )
            else:
                predictions = stream_model(case, **options).run(case.X, case.y).predictions
                found[name] = score(case, np.asarray(predictions))
    return found


def main() -> None:
    groups = tables.HELD_OUT, sets.HELD_OUT
    cases = {name: load() for group in groups for name, load in group.items()}
    whole = losses(cases, {}, None)
    header("variant", "long tables", "short streams", "the one that loses most")
    for variant, change in VARIANTS.items():
        ratios = {name: loss / whole[name] for name, loss in losses(cases, *change).items()}
        means = [f"{geometric_mean(map(ratios.get, group)):.3f}" for group in groups]
        worst = max(ratios, key=ratios.get)
        show(variant, [*means, f"{worst}, {ratios[worst]:.2f}"])


if __name__ == "__main__":
    main()
