"""What the user has said about a table."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from ctw_jax.tables.cells.names import folded


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `Forecaster` that concern its table, checked and put in one form."""

    target: str
    features: tuple[str, ...] | None = None
    side: str | None = None
    text: tuple[str, ...] = ()
    time: tuple[str, ...] | None = None
    series: tuple[str, ...] | None = None
    aggregate: str | None = None
    fill: float | None = None
    range: tuple[float | None, ...] = (None, None)
    ignore: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.features, str) or isinstance(self.text, str):
            raise TypeError("features and text must be lists of columns, not a string")
        lists = {n: as_tuple(getattr(self, n)) for n in ("features", "text", "time", "series")}
        vars(self).update(lists, range=_limits(self.range), ignore=_spans(self.ignore))
        if isinstance(self.target, list | tuple):
            quoted = ('"{}"'.format(n.replace('"', '""')) if "," in n else n for n in self.target)
            vars(self)["target"] = self.target[0] if len(self.target) == 1 else ",".join(quoted)
        if folded(self.target) in map(folded, [*(self.features or ()), *filter(None, [self.side])]):
            raise ValueError(f"the target {self.target!r} cannot be one of features, or the side")
        named = list(map(folded, [self.target, *(self.time or ()), *(self.series or ())]))
        if len(set(named)) < len(named):
            raise ValueError("the target, the time and the series must all be different columns")
        if self.aggregate not in (None, "sum", "mean", "last"):
            raise ValueError(f"aggregate must be sum, mean or last, not {self.aggregate!r}")
        if self.fill is not None and (
            not isinstance(self.fill, numbers.Real) or not np.isfinite(self.fill)
        ):
            raise ValueError(f"fill must be a number, not {self.fill!r}")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest target, which may be infinite."""
        low, high = self.range
        return -np.inf if low is None else low, np.inf if high is None else high

    def disallowed(self, target: np.ndarray) -> tuple[np.ndarray, str]:
        """Marks the targets that break a rule, and states it. The range is that of a period's."""
        low, high = self.limits
        wrong = ((target < low) | (target > high)) & (self.aggregate != "sum")
        return wrong, f"the range says that the target lies from {low:g} to {high:g}"


def as_tuple(values: Any) -> tuple[Any, ...] | None:
    """One name or number stands for a list of it, and the empty name for an empty list."""
    if isinstance(values, str | numbers.Real):
        return () if values == "" else (values,)
    return None if values is None else tuple(values)


def _limits(given: Any) -> tuple[float | None, ...]:
    """Reads two limits, or "LO,HI". An empty or infinite one is None."""
    ends = given.split(",") if isinstance(given, str) else as_tuple(given) or (None, None)
    try:
        low, high = (
            None if end in (None, "") or np.isinf(float(end)) else float(end) for end in ends
        )
    except (ValueError, TypeError):
        low = high = 0
    if not (low is None or high is None or low < high):
        raise ValueError(f"range must be a lower and a higher limit, such as 0,100, got {given!r}")
    return low, high


def _spans(given: Any) -> tuple[str, ...]:
    """Writes each span as FROM..TO. A tuple of two times is one span."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and ".." not in str(given)
    spans = [given] if is_pair and not isinstance(given[0], tuple | list) else as_tuple(given) or ()
    pairs = (
        own if isinstance(own, tuple | list) else (str(own).split("..", 1) * 2)[:2] for own in spans
    )
    return tuple("..".join("" if end is None else str(end) for end in pair) for pair in pairs)
