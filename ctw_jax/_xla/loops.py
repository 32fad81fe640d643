"""A scan that XLA compiles as one CPU kernel, where that is safe.

From jax 0.12.2 on, XLA drops the hint if any part of the kernel could use a second thread. So the
loop's body is a kernel of its own, which hides that its operations are independent, and the
outputs are allocated outside.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._xla import kernel_hint
from ctw_jax._xla.transforms import batch_axes, member_by_member, with_rules, without_closure

PyTree = Any
Step = Callable[..., tuple[PyTree, PyTree]]

# Under `vmap`, states of so many bytes are scanned one after another, so each stays in the cache.
LARGE_STATE = 2**20


def scan(
    step: Step, carry: PyTree, rows: PyTree, count: Array | None = None
) -> tuple[PyTree, PyTree]:
    """Like `lax.scan`. Use it under `jit`.

    With a `count`, it stops after so many rows, and the outputs of the others are zero. One program
    then serves any number of rows, but `grad` cannot go through it, nor `vmap` over the count.
    """
    step = jax.jit(step)  # It is then traced only once.
    if not kernel_hint.can_hint() or _length(rows) == 0:
        return _plain(step, carry, rows, count)
    opened, consts, traced = without_closure(step, carry, _row(rows, 0))
    if not kernel_hint.is_safe(traced):
        return _plain(step, carry, rows, count)

    def plain(consts: list[Array], *args: PyTree) -> tuple[PyTree, PyTree]:
        return _plain(functools.partial(opened, consts), *args)

    fast, vmap_rule = functools.partial(_fast, opened), functools.partial(_vmap_rule, opened)
    return with_rules(fast, plain, vmap_rule)(consts, carry, rows, count)


def _plain(step: Step, carry: PyTree, rows: PyTree, count: Array | None) -> tuple[PyTree, PyTree]:
    if count is None:
        return lax.scan(step, carry, rows)
    turn = functools.partial(_turn, step, rows)
    return lax.fori_loop(0, count, turn, (carry, _no_outputs(step, carry, rows)))


def _fast(
    opened: Step, consts: list[Array], carry: PyTree, rows: PyTree, count: Array | None
) -> tuple[PyTree, PyTree]:
    def loop(consts: list[Array], start: PyTree, rows: PyTree, count: Array | None) -> PyTree:
        turn = functools.partial(_turn, functools.partial(opened, consts), rows)
        end = _length(rows) if count is None else count
        return lax.fori_loop(0, end, functools.partial(kernel_hint.hinted, turn), start)

    outputs = _no_outputs(functools.partial(opened, consts), carry, rows)
    return kernel_hint.kernel(loop)(consts, (carry, outputs), rows, count)


def _vmap_rule(
    opened: Step,
    size: int,
    batched: PyTree,
    consts: list[Array],
    carry: PyTree,
    rows: PyTree,
    count: Array | None,
) -> tuple[PyTree, PyTree]:
    """Scans the batched step. That decides anew on the hint, as its sums may be too large."""
    of_consts, of_carry, of_rows, _ = batched
    if _member_bytes((of_consts, of_carry), (consts, carry)) >= LARGE_STATE:

        def alone(consts: list[Array], *args: PyTree) -> tuple[PyTree, PyTree]:
            return scan(functools.partial(opened, consts), *args)

        return member_by_member(alone, size, batched, consts, carry, rows, count)

    carry = jax.tree.map(lambda flag, x: x if flag else lax.broadcast(x, (size,)), of_carry, carry)
    rows = jax.tree.map(lambda flag, x: x.swapaxes(0, 1) if flag else x, of_rows, rows)
    step = jax.vmap(opened, (batch_axes(of_consts), 0, batch_axes(of_rows)), axis_size=size)
    carry, outputs = scan(functools.partial(step, consts), carry, rows, count)
    return carry, jax.tree.map(lambda x: x.swapaxes(0, 1), outputs)


def _member_bytes(batched: PyTree, arrays: PyTree) -> int:
    pairs = zip(jax.tree.leaves(batched), jax.tree.leaves(arrays), strict=True)
    return sum(math.prod(x.shape[int(flag) :]) * x.dtype.itemsize for flag, x in pairs)


def _turn(step: Step, rows: PyTree, i: Array, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    """Plays row `i`, and writes its output."""
    carry, outputs = both
    carry, output = step(carry, _row(rows, i))
    put = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return carry, jax.tree.map(lambda all_, one: put(all_, one, i, 0), outputs, output)


def _no_outputs(step: Step, carry: PyTree, rows: PyTree) -> PyTree:
    _, likes = jax.eval_shape(step, carry, _row(rows, 0))
    return jax.tree.map(lambda like: jnp.zeros((_length(rows), *like.shape), like.dtype), likes)


def _row(rows: PyTree, i: Array | int) -> PyTree:
    options: dict[str, Any] = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, **options), rows)


def _length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])
