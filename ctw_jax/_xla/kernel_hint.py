"""Asks XLA to compile a function as a single CPU kernel, where that is safe.

XLA runs the body of a loop as a sequence of small programs, and a round of a learner is so short
that starting them costs more than running them. A hint makes it emit the whole loop as one kernel.
But that emitter fails on scatters, sorts, custom calls, collectives, and whatever is large enough
to be handed to a library. So the hint is given only to programs that are made of operations known
to be safe. Derivatives, other backends and programs that may span devices are compiled as usual.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from ctw_jax._xla.meshes import on_one_cpu
from ctw_jax._xla.transforms import batch_axes, with_rules, without_closure

PyTree = Any

# With these options, a large kernel of small arrays compiles faster and runs a little slower.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 1}

# These operations move data, control the flow or work on each element, and are safe at any size.
_ANY_SIZE = frozenset(
    """broadcast_in_dim closed_call concatenate cond convert_element_type copy custom_jvp_call
    custom_vmap_call dynamic_slice dynamic_update_slice gather iota jit pad pjit platform_index
    reshape rev scan slice split squeeze stack stop_gradient transpose unstack while

    abs add add_any and bitcast_convert_type clamp div eq exp expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt lt_to le_to max min mul ne neg not or pow reduce_precision
    rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt square sub
    tanh xor""".split()
)
# These operations add up or search, and are safe on at most `LARGEST_SUM` elements.
_SUMS = frozenset(
    "argmax dot_general reduce_and reduce_max reduce_min reduce_or reduce_sum".split()
)
LARGEST_SUM = 4095  # XLA hands a sum over more elements than this to a library.
_DTYPES = frozenset(["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])


def _find_hint() -> Callable[..., PyTree] | None:
    """The function that attaches the hint, or None if it no longer exists."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")


_ATTACH_HINT = _find_hint()


def as_one_kernel(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Calls `function(*args)`, compiled as one kernel where that is safe. Use it under `jit`."""
    if not can_hint():
        return function(*args)
    plain, consts, traced = without_closure(function, *args)
    if not is_safe(traced):
        return plain(consts, *args)
    return with_rules(kernel(plain), plain, _vmap_as_one_kernel(plain))(consts, *args)


def can_hint() -> bool:
    """Whether this process may give the hint at all."""
    debugging = jax.config.values["jax_disable_jit"]
    return _ATTACH_HINT is not None and on_one_cpu() and not debugging


def is_safe(traced: ClosedJaxpr) -> bool:
    """Whether the one-kernel emitter is known to handle the program."""
    # XLA drops the empty arrays inside a kernel, but those that cross its edge would stop it.
    edge: list[Any] = [*map(jax.typeof, traced.consts), *traced.in_avals, *traced.out_avals]
    has_plain_edge = _are_plain(edge, math.inf) and all(value.size for value in edge)
    return has_plain_edge and _has_safe_operations(traced.jaxpr)


def kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Returns `function` with the hint. It must be safe, and cannot be transformed."""

    # The emitter aborts the process if the kernel ignores an argument, so the kernel also returns
    # the first value of each. It reads those first, or it would copy a table before writing to it.
    def reads_all(*args: PyTree) -> tuple[PyTree, list[Array]]:
        firsts = [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(args)]
        args, firsts = lax.optimization_barrier((args, firsts))
        return function(*args), firsts

    # The barriers keep XLA from dropping those values, and from folding constants into the kernel.
    def call(*args: PyTree) -> PyTree:
        outputs = hinted(reads_all, *lax.optimization_barrier(args))
        return lax.optimization_barrier(outputs)[0]

    return call


def hinted(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Calls `function(*args)` with the bare hint, which is safe only inside a `kernel`."""
    assert _ATTACH_HINT is not None
    return _ATTACH_HINT(jax.jit(function)(*args))


def _vmap_as_one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The rule for `vmap`. It decides anew, as the batched operations may be too large."""

    def rule(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        axes = batch_axes(tuple(batched))
        return as_one_kernel(jax.vmap(function, axes, axis_size=size), *args)

    return rule


def _has_safe_operations(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _ANY_SIZE and name not in _SUMS:
            return False
        values: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if not _are_plain(values, math.inf if name in _ANY_SIZE else LARGEST_SUM):
            return False
        if not all(map(_has_safe_operations, _inner_jaxprs(equation.params.values()))):
            return False
    return True


def _are_plain(values: list[Any], largest: float) -> bool:
    """Whether all are arrays of common types, with at most `largest` elements."""
    return all(
        str(getattr(value, "dtype", "")) in _DTYPES and math.prod(value.shape) <= largest
        for value in values
    )


def _inner_jaxprs(values: Any) -> Iterator[Jaxpr]:
    for value in values:
        if isinstance(value, tuple | list):
            yield from _inner_jaxprs(value)
        elif isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value
