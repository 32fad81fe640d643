"""Suffix trees, which are sets of suffixes such that every history ends with exactly one.

A suffix is written oldest symbol first, so "+-" means +1 and then, most recently, -1.
"""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import static
from ctw_jax.contexts.base import Context
from ctw_jax.contexts.history import History
from ctw_jax.contexts.quantizers import QuantizerLike, as_quantizer

Suffix = str | Sequence[int]
_LONGEST = 31  # A history is an int32, so it holds this many symbols.
_SPELLINGS = {"+": "+", "-": "-", "1": "+", "0": "-", 1: "+", -1: "-"}


class SuffixTree(History):
    """A context with one state for each suffix of a set, in the order in which they were given."""

    suffixes: tuple[str, ...] = static()

    @property
    def name(self) -> str:
        return f"suffix_tree({list(self.suffixes)})"

    def __repr__(self) -> str:
        return call("suffix_tree", self.suffixes, self.quantizer)

    @property
    def size(self) -> int:
        return len(self.suffixes)

    def locate(self, history: Array) -> Array:
        masks = jnp.array([(1 << len(suffix)) - 1 for suffix in self.suffixes], history.dtype)
        codes = jnp.array([code(suffix) for suffix in self.suffixes], history.dtype)
        places = jnp.arange(self.size, dtype=history.dtype)
        return jnp.max(jnp.where((history & masks) == codes, places, 0), keepdims=True)


def suffix_tree(suffixes: Iterable[Suffix], quantizer: QuantizerLike | None = None) -> Context:
    """Makes a context whose state is the suffix in the set that the past symbols end with.

    >>> suffix_tree(["+", "+-", "--"]).size
    3

    Args:
      suffixes: strings of + and - (or 1 and 0), or sequences of +1 and -1, oldest symbol first.
        None may end another (proper), and every history must end with one (complete).
      quantizer: makes a symbol of each gradient. With none, `update` takes the round's symbol as
        `side=`.

    Returns:
      A context, to give to `kt`, `ogd`, `dfeg` or `adanormal`.
    """
    checked = suffix_set(suffixes)
    return SuffixTree(max(map(len, checked)), as_quantizer(quantizer), checked)


def suffix_set(suffixes: Iterable[Suffix]) -> tuple[str, ...]:
    """Checks that the suffixes are proper and complete, and spells them with + and -."""
    if isinstance(suffixes, str):
        raise TypeError(f"suffixes must be a list of suffixes, got the string {suffixes!r}")
    if isinstance(suffixes, set | frozenset):  # A set's order differs between processes.
        suffixes = sorted(suffixes, key=_spelled)
    given: dict[str, Suffix] = {}
    for suffix in suffixes:
        if (spelled := _spelled(suffix)) in given:
            raise ValueError(f"suffixes is not proper: {suffix!r} is there twice")
        given[spelled] = suffix
    inner = {suffix[i:]: suffix for suffix in given for i in range(1, len(suffix) + 1)}
    for short, long in inner.items():
        if short in given:
            raise ValueError(
                f"suffixes is not proper: {given[short]!r} is a suffix of {given[long]!r}"
            )
    if not given:
        raise ValueError('suffixes is empty; the tree with one state is [""]')
    for parent in sorted(inner, key=len):
        for child in ("+" + parent, "-" + parent):
            if child not in given and child not in inner:
                example = given[inner[parent]]
                raise ValueError(
                    f"suffixes is not complete: {_spelled_like(child, example)!r} is missing, "
                    f"the branch beside {example!r}"
                )
    return tuple(given)


def code(suffix: str) -> int:
    """Returns the lowest bits of any history that ends with `suffix`."""
    return sum(1 << age for age, symbol in enumerate(reversed(suffix)) if symbol == "-")


def _spelled(suffix: Suffix) -> str:
    try:
        spelled = "".join(_SPELLINGS[symbol] for symbol in suffix)
    except (KeyError, TypeError):
        raise ValueError(
            f"the suffix {suffix!r} must be a string of + and -, or a sequence of +1 and -1"
        ) from None
    if len(spelled) > _LONGEST:
        raise ValueError(f"the suffix {suffix!r} is longer than {_LONGEST} symbols")
    return spelled


def _spelled_like(spelled: str, example: Suffix) -> Suffix:
    """Spells a suffix in the style of one that the user wrote, for use in an error message."""
    if not isinstance(example, str):
        return tuple(1 if symbol == "+" else -1 for symbol in spelled)
    return spelled.replace("+", "1").replace("-", "0") if example.isdigit() else spelled
