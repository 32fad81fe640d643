"""The terms whose sum is a model's fit. `rule/term.py` has the interface that they share."""

from ctw_jax.models.rule.term import Term
from ctw_jax.models.rule.terms.categories import Categories
from ctw_jax.models.rule.terms.centres import Centres
from ctw_jax.models.rule.terms.gaps import Gaps
from ctw_jax.models.rule.terms.line import Line
from ctw_jax.models.rule.terms.pairs import Pairs
from ctw_jax.models.rule.terms.tails import Tails
from ctw_jax.models.rule.terms.trees import Trees
from ctw_jax.models.rule.terms.words import Words

# They are read in this order. The trees come last, as they split on what the others offer.
TERMS: dict[str, type[Term]] = {
    "line": Line,
    "tails": Tails,
    "gaps": Gaps,
    "centres": Centres,
    "categories": Categories,
    "pairs": Pairs,
    "words": Words,
    "trees": Trees,
}
