"""What the optimizers do with their arguments before any learning starts."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import as_real, working_dtype
from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax._support import checks

ScalarOrSchedule = ArrayLike | Callable[[Array], ArrayLike]
Mask = PyTree | Callable[[PyTree], PyTree]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


_LOWEST_PEAK = 0.02  # Adam's rates are lower than this, and factors on a step are far higher.
_SOME_STEPS = np.append(0, np.geomspace(1, 2**30, 1023)).astype(np.int32)
_FIXED = "leave it out, or choose it in a base, as in rate_free(optax.scale_by_adam({}=...))"
# These are the arguments that people bring from `optax.adam`, and what to do about each.
_ADVICE = {
    "learning_rate": "the rates are learned, so leave it out. In place of a schedule, pass steps=",
    **{
        name: _FIXED.format(name)
        for name in ("b1", "b2", "eps", "eps_root", "mu_dtype", "nesterov")
    },
}


def refuses_adams_arguments(make: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes an optimizer say what to do about a keyword that only Adam has."""

    own = inspect.signature(make).parameters

    @functools.wraps(make)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for name in keywords:
            if name in _ADVICE and name not in own:
                raise TypeError(f"{make.__name__} takes no {name}: {_ADVICE[name]}")
        return make(*args, **keywords)

    return checked


def warns_of_a_rate(make: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes an optimizer warn if its weight decay comes by position, where Adam has its rate."""

    @functools.wraps(make)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        made = make(*args, **keywords)
        if args:
            warnings.warn(
                f"the first argument of {make.__name__} is the weight decay, and not a learning "
                "rate, of which there is none: leave it out, or write weight_decay=",
                stacklevel=2,
            )
        return made

    return checked


def inexact(tree: PyTree, like: PyTree = None) -> PyTree:
    """`tree` with None where it, or else `like`, has integers, which are not trained."""

    def kept(leaf: Any, param: Any) -> Any:
        return leaf if jnp.issubdtype(jnp.result_type(param), jnp.inexact) else None

    return jax.tree.map(kept, tree, tree if like is None else like)


def as_updates(steps: PyTree, params: PyTree, grads: PyTree) -> PyTree:
    """The steps of the `inexact` parameters as optax gives them, with zeros for the other ones.

    An update has the wider of the types of its parameter and its gradient.
    """

    def update(param: Any, grad: Any, step: Array | None) -> Array:
        if step is None:
            return jnp.zeros_like(param)
        with jax.numpy_dtype_promotion("standard"):
            return step.astype(jnp.result_type(step, grad))

    return jax.tree.map(update, params, grads, steps)


def finite(values: Array) -> Array:
    """`values` with 0 in place of NaN and inf."""
    return jnp.where(jnp.isfinite(values), values, 0)


def trained(params: PyTree, grads: PyTree) -> PyTree:
    """The part of `params` that `grads` belongs to, checked to have the same shapes.

    A whole Equinox model has leaves that are not trained, and its gradient has None for them.
    """
    if params is None:
        raise ValueError("pass the current parameters as params: tx.update(grads, state, params)")
    slots, structure = jax.tree.flatten(grads, is_leaf=_is_none)
    leaves, found = jax.tree.flatten(params, is_leaf=_is_none)
    if found == structure:  # type: ignore[operator]
        kept = [None if slot is None else leaf for slot, leaf in zip(slots, leaves, strict=True)]
        params = jax.tree.unflatten(structure, kept)
    checks.shaped_like_params("the gradient", grads, params)
    return params


def check_scalar_or_schedule(name: str, value: Any) -> None:
    """Raises unless `value` is a function, a traced scalar, or a finite number of at least 0."""
    if callable(value):
        return
    is_number = hasattr(value, "__float__") and np.ndim(value) == 0
    if not is_number or isinstance(value, str):
        raise TypeError(f"{name} must be a number or a function of the step, got {value!r}")
    if not is_traced(value) and not 0 <= value < np.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")


def check_peak(schedule: ScalarOrSchedule) -> None:
    """Raises if a schedule is plainly one of learning rates, which would all but stop training."""
    if not callable(schedule):
        return  # A number may be one value of a schedule, as under `inject_hyperparams`.
    try:
        with jax.ensure_compile_time_eval():
            peak = np.max(np.asarray(jax.vmap(schedule)(jnp.asarray(_SOME_STEPS))))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return  # It cannot be traced, or it depends on a value that is.
    if 0 < peak < _LOWEST_PEAK:
        raise ValueError(
            f"schedule has a peak of about {peak:.2g}, but it scales the steps and is not a "
            "learning rate: give it a peak of 1, or leave it out and pass steps="
        )


def value_at(value: ScalarOrSchedule, step: Array) -> ArrayLike:
    """A schedule's value at `step`, or a number as it is."""
    return value(step) if callable(value) else value


def has_decay(weight_decay: ScalarOrSchedule) -> bool:
    """Whether `weight_decay` can be anything but 0."""
    return callable(weight_decay) or is_traced(weight_decay) or bool(weight_decay != 0)


def flags(mask: Mask, params: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> PyTree:
    """Whether `mask` marks each array, as a pytree like the parameters. None marks them all."""
    # An Equinox model of booleans is callable too, but it is the mask and not a maker of one.
    if callable(mask) and type(mask) is not type(params):
        mask = mask(params)
    return jax.tree.broadcast(True if mask is None else mask, params, is_leaf)


def concrete(param: Any) -> Any:
    """Returns a parameter as it is, or zeros in place of a `ShapeDtypeStruct`."""
    return jnp.zeros_like(param) if isinstance(param, jax.ShapeDtypeStruct) else param


def widened(param: Any) -> Array:
    """A parameter as reals of at least 32 bits. A `ShapeDtypeStruct` gives zeros."""
    param = jnp.asarray(concrete(param))
    return as_real(param).astype(working_dtype(param))


def zeros_from(params: PyTree, dtype: Any = None) -> PyTree:
    """Zeros shaped like the widened parameters.

    They are computed from the parameters, so that under `jit` too they are sharded like them.
    """
    return jax.tree.map(
        lambda p: jnp.nan_to_num(0 * widened(p)).astype(dtype or working_dtype(p)), params
    )


def _is_none(node: Any) -> bool:
    return node is None
