"""Short descriptions of arrays and of calls for `repr`, and users' text made safe to print."""

import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_MOST_VALUES = 16  # An array with more values is described by its type and shape.
_MOST_COLUMNS = 8  # A row of this many numbers fits on one line.
# These break a line, command a terminal, or turn the direction of writing.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def call(function: str, *arguments: Any, **keywords: tuple[Any, Any]) -> str:
    """Spells a call. Each keyword is a pair of a value and its default.

    Keywords that have their defaults are left out, and so are last arguments that are None.

    >>> call("ctw", 3, None, init_wealth=(np.float32(0.1), 1.0), max_grad_norm=(1, 1.0))
    'ctw(3, init_wealth=0.1)'
    """
    words = list(map(brief, arguments))
    while words[-1:] == ["None"]:
        words.pop()
    for name, (value, default) in keywords.items():
        if not (isinstance(value, float | int | str | None) and value == default):
            words.append(f"{name}={brief(value)}")
    return f"{function}({', '.join(words)})"


def brief(value: Any) -> str:
    """Like `repr`, but a small array is a plain list, and a large or traced one is its type."""
    if isinstance(value, np.generic):
        return str(value)
    if isinstance(value, np.ndarray | jax.Array):
        if isinstance(value, jax.core.Tracer) or value.size > _MOST_VALUES:
            return f"<{array_type(value)}>"
        values = np.asarray(value)
        return brief(list(values) if values.ndim else values[()])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(brief, value))}]"
    return repr(value)


def printable(text: str) -> str:
    """Spells out the control characters in `text`, so that it is shown as one line of text."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def printed(lines: Iterable[str]) -> str:
    """Joins lines that may hold users' text."""
    return "\n".join(map(printable, lines))


def numbers_row(values: np.ndarray, spec: str) -> str:
    """The first few of `values` in the format `spec`, for a row of a table."""
    shown = " ".join(format(x, spec) for x in values[:_MOST_COLUMNS].tolist())
    return shown + " ..." * (len(values) > _MOST_COLUMNS)


def array_type(array: Any) -> str:
    """An array's type and shape, such as `float32[64, 3]`."""
    return f"{array.dtype}{list(array.shape)}" if hasattr(array, "dtype") else repr(array)


def tree_type(tree: Any) -> str:
    """The type of a single array, or the size of a pytree of several."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) == 1:
        return f"<{array_type(leaves[0])}>"
    return f"<{len(leaves)} arrays>" if leaves else repr(tree)
