"""What each part of the models earns: the loss without it, over the loss with it."""

from unittest import mock

import jax

from model_quality import ours
from printing import geometric_mean, header, show
from streams import sets, tables
from streams.peers import score
from table_quality import model_of as table_model

# Each variant replaces one name inside the package.
VARIANTS = {
    "no trees": ("ctw_jax.models.rule.bettors.STAKE", 0),
    "CTW's weights held at their prior": ("ctw_jax.learners.ctw.log", lambda ratios: 0 * ratios),
    "no labels": ("ctw_jax.models.rule.terms.labels.Labels.learn", lambda self, *_: (self, [])),
    "no carry": ("ctw_jax.models.rule.carry.Carry.value", lambda self, fit: 0 * fit),
    # A bettor that loses everything leaves the rate at its floor, which is that of least squares.
    "no bettor on the line's rate": ("ctw_jax.models.rule.terms.line.Line.winnings", lambda *_: 0),
}


def losses(cases: dict) -> dict[str, float]:
    jax.clear_caches()
    found = {}
    for name, case in cases.items():
        if isinstance(case, tables.Table):
            found[name] = case.loss(table_model(case).run(case.X, case.y).predictions)
        else:
            found[name] = score(case, ours(case))
    return found


def main() -> None:
    groups = tables.HELD_OUT, sets.HELD_OUT, sets.CORE
    cases = {name: load() for group in groups for name, load in group.items()}
    whole = losses(cases)
    header("variant", "held-out long tables", "held-out streams", "core streams", "worst")
    for variant, change in VARIANTS.items():
        with mock.patch(*change):
            ratios = {name: loss / whole[name] for name, loss in losses(cases).items()}
        means = [f"{geometric_mean(map(ratios.get, group)):.3f}" for group in groups]
        worst = max(ratios, key=ratios.get)
        show(variant, [*means, f"{worst}, {ratios[worst]:.2f}"])


if __name__ == "__main__":
    main()
