"""Keeps `optax.inject_hyperparams` from taking a mask or a type for a schedule.

It calls every callable argument with the step, and traces every number. A mask such as
`lambda params: jax.tree.map(lambda x: x.ndim > 1, params)` would then quietly mark nothing. It
finds the arguments by binding the optimizer's signature, so that is where these are hidden from it.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


class _Signature(inspect.Signature):
    def bind(self, *args: Any, **keywords: Any) -> inspect.BoundArguments:
        bound = super().bind(*args, **keywords)
        for name, value in bound.arguments.items():
            if name in ("mask", "stacked", "mu_dtype", "widest"):
                bound.arguments[name] = _Static(value)
        return bound


def keeps_static(make: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes an optimizer need no `static_args` for the arguments that are no hyperparameters."""

    @functools.wraps(make)
    def opened(*args: Any, **keywords: Any) -> _Result:
        plain = {name: _plain(value) for name, value in keywords.items()}
        return make(*map(_plain, args), **plain)

    opened.__signature__ = _Signature.from_callable(make)  # type: ignore[attr-defined]
    return opened


def _plain(argument: Any) -> Any:
    return argument.value if isinstance(argument, _Static) else argument
