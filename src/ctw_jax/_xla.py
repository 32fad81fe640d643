"""All that knows how XLA compiles a loop on a CPU.

XLA runs a loop body as a sequence of small programs, and a round of a learner is so short that
starting them costs more than running them. A hint makes it emit the whole loop as one kernel, but
that emitter fails on scatters, sorts, custom calls, collectives and whatever is large enough to be
handed to a library. So the hint is given only to programs made of operations known to be safe, and
rows are written without a scatter. Derivatives, other backends and programs that may span devices
take the plain forms.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from ctw_jax._pytree import PyTree

# Operations that only move data or steer, at any size.
_MOVES = frozenset(
    """broadcast_in_dim closed_call concatenate convert_element_type copy custom_jvp_call
    custom_vmap_call dynamic_slice dynamic_update_slice gather iota jit pad pjit reshape rev scan
    slice split squeeze stack stop_gradient transpose unstack""".split()
)
# Operations that compute, which are safe on at most `_SMALL` elements.
_COMPUTES = frozenset(
    """abs add add_any and argmax clamp div dot_general eq exp expm1 ge gt integer_pow is_finite le
    log log1p logistic lt lt_to le_to max min mul ne neg not or pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sqrt square sub tanh xor bitcast_convert_type""".split()
)
_SMALL = 4095
_DTYPES = frozenset(["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])
# From jax 0.12 on, XLA makes the kernel unasked.
_NEEDS_HINT = jax.__version_info__ < (0, 12)


def as_one_kernel(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, compiled as one kernel where that is safe. Call it under `jit`."""
    if not (_NEEDS_HINT and _on_one_cpu()):
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    # What `function` closes over becomes an argument, so that the rules below see its tracers.
    def plain(consts: list[Array], leaves: list[Array]) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, consts))(*leaves)

    if _is_safe(traced.jaxpr):
        hinted = _with_rules(_hinted(plain), plain, _vmap_as_one_kernel(plain))
        outputs = hinted(traced.consts, jax.tree.leaves(args))
    else:
        outputs = plain(traced.consts, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def write_rows(tables: PyTree, index: Array, rows: PyTree) -> PyTree:
    """Each table `[n, ...]` with its `rows` `[k, ...]` written at the distinct `index` `[k]`."""
    if not _on_one_cpu():
        return _scatter_rows(tables, index, rows)
    return _with_rules(_loop_over_rows, _scatter_rows, _vmap_rows)(tables, index, rows)


def read_rows(tables: PyTree, index: Array) -> PyTree:
    """The rows `[k, ...]` of each table `[n, ...]` at `index` `[k]`, which must be in range."""
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if jax.sharding.get_abstract_mesh().explicit_axes:
        options["out_sharding"] = jax.P()
    return jax.tree.map(lambda table: table.at[index].get(**options), tables)


def read_rows_now(tables: PyTree, index: Array) -> PyTree:
    """`read_rows`, for a round that goes on to write the same tables.

    XLA would fuse a plain read into all that use it, and then copy the table to keep the old rows
    for them. It fuses nothing out of a loop, and two trips keep this one from being unrolled.
    """
    twice = lax.map(functools.partial(read_rows, tables), lax.broadcast(index, (2,)))
    return jax.tree.map(lambda rows: rows[0], twice)


def on_current_mesh(tree: PyTree) -> PyTree:
    """`tree` with the leaves that know of no mesh replicated on the current explicit one.

    Scalar constants know of none, and `vmap` over an explicit axis fails on a loop carrying one.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x, tree
    )


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of positive normal numbers, in a form that vectorizes.

    XLA's float64 log is a library call, which makes the whole loop around it scalar.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the constant is sqrt(1/2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = functools.reduce(lambda sum_, k: sum_ * (s * s) + 2 / k, range(21, 0, -2), 0 * s)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


log.defjvps(lambda tangent, _, x: tangent / x)


def _on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _with_rules(
    fast: Callable[..., PyTree], plain: Callable[..., PyTree], vmap_rule: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """`fast`, batched by `vmap_rule(size, batched, *args)` and differentiated as `plain`."""
    batchable = custom_vmap(fast)

    @batchable.def_vmap
    def _(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        outputs = vmap_rule(size, batched, *args)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def jvp_rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {
            i: tangent
            for i, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }

        def of_moving(values: dict[int, Array]) -> PyTree:
            merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            return plain(*jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    differentiable = jax.custom_jvp(lambda *args: batchable(*args))
    differentiable.defjvp(jvp_rule, symbolic_zeros=True)
    return differentiable


def _hinted(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    # The emitter aborts the process if the kernel ignores an argument. So the kernel returns a bit
    # of each, and barriers keep constants from being folded in and those bits from being dropped.
    def kernel(*args: PyTree) -> tuple[PyTree, list[Array]]:
        return function(*args), [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(args)]

    def call(*args: PyTree) -> PyTree:
        outputs = jax.jit(kernel)(*lax.optimization_barrier(args))
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(outputs)[0]

    return call


def _vmap_as_one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def rule(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return as_one_kernel(jax.vmap(function, axes, axis_size=size), *args)

    return rule


def _is_safe(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _MOVES and name not in _COMPUTES:
            return False
        values: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        largest = math.inf if name in _MOVES else _SMALL
        if not all(
            str(getattr(value, "dtype", "")) in _DTYPES and 0 < math.prod(value.shape) <= largest
            for value in values
        ):
            return False
        if not all(map(_is_safe, _inner_jaxprs(equation.params.values()))):
            return False
    return True


def _inner_jaxprs(values: Any) -> Iterator[Jaxpr]:
    for value in values:
        if isinstance(value, tuple | list):
            yield from _inner_jaxprs(value)
        elif isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value


def _scatter_rows(tables: PyTree, index: Array, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda t, r: t.at[index].set(r, unique_indices=True), tables, rows)


def _loop_over_rows(tables: PyTree, index: Array, rows: PyTree) -> PyTree:
    def write(tables: PyTree, entry: tuple[Array, PyTree]) -> tuple[PyTree, None]:
        put = functools.partial(
            lax.dynamic_update_index_in_dim, index=entry[0], axis=0, allow_negative_indices=False
        )
        return jax.tree.map(put, tables, entry[1]), None

    entries = index, rows
    if len(index) == 1:  # one trip would be unrolled and fused into the next read, at a copy's cost
        entries = jax.tree.map(lambda leaf: jnp.repeat(leaf, 2, axis=0), entries)
    return lax.scan(write, tables, entries)[0]


def _vmap_rows(size: int, batched: PyTree, *args: PyTree) -> PyTree:
    """Writes a batch of tables as one long table."""
    tables, index, rows = jax.tree.map(
        lambda flag, x: x if flag else lax.broadcast(x, (size,)), tuple(batched), args
    )
    length = jax.tree.leaves(tables)[0].shape[1]
    index = index + length * jnp.arange(size, dtype=index.dtype)[:, None]
    written = write_rows(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), (tables, index, rows)))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), written, tables)
