"""A seeded source whose structure is a known suffix tree."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ctw_jax._support import checks
from ctw_jax.contexts.suffixes import Suffix, suffix_set

# In the default tree, the chance of +1 depends on one, two or three past symbols.
_TREE: Mapping[Suffix, float] = {"+": 0.25, "--": 0.9, "++-": 0.8, "-+-": 0.1}


class TreeSource(NamedTuple):
    """Samples of a tree source.

    Attributes:
      gradients: unit vectors `[rounds, dim]`, for `losses.linear`. Axis 0 has the symbol's sign.
      data: `(X, y)` for regression. The last feature is a bias, and y is ten times the symbol
        plus a linear term and noise, so the bias's gradient follows the tree.
      symbols: each round's symbol, +1 or -1.
      tree: each suffix of the true tree, and the chance that +1 follows it.
    """

    gradients: np.ndarray
    data: tuple[np.ndarray, np.ndarray]
    symbols: np.ndarray
    tree: dict[str, float]


def tree_source(
    rounds: int = 20_000, dim: int = 3, tree: Mapping[Suffix, float] = _TREE, seed: int = 0
) -> TreeSource:
    """Draws symbols whose odds depend on the suffix of `tree` that the earlier ones end with.

    >>> tree_source(rounds=4, tree={"+": 0.0, "-": 1.0}).symbols.tolist()
    [-1, 1, -1, 1]

    Args:
      rounds: how many symbols to draw.
      dim: the number of coordinates of a gradient, and of features.
      tree: each suffix, with its oldest symbol first, and the chance that +1 follows it.
      seed: the seed of the draw.

    Returns:
      A `TreeSource`, with the symbols, and gradients and regression data that follow them.
    """
    rounds, dim = checks.whole_number("rounds", rounds), checks.whole_number("dim", dim, 1)
    chances = dict(zip(suffix_set(list(tree)), tree.values(), strict=True))
    if not all(0 <= chance <= 1 for chance in chances.values()):
        raise ValueError(f"the chances in tree must lie in [0, 1], got {dict(tree)}")
    rng = np.random.default_rng(seed)
    past, symbols = "+" * max(1, *map(len, chances)), np.empty(rounds, int)
    for t, draw in enumerate(rng.random(rounds)):
        plus = draw < next(chance for suffix, chance in chances.items() if past.endswith(suffix))
        past, symbols[t] = past[1:] + "-+"[int(plus)], 1 if plus else -1
    noise = 0.2 * rng.standard_normal((rounds, dim - 1))
    gradients = _unit(np.column_stack([symbols, noise]))
    features = _unit(np.column_stack([0.5 * rng.standard_normal(noise.shape), np.ones(rounds)]))
    targets = 10 * symbols + 2 * features[:, :-1].sum(axis=1) + rng.standard_normal(rounds)
    return TreeSource(gradients, (features, targets), symbols, chances)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
