"""Reads and writes a few rows of a large table, without making XLA copy the table.

A copy would make a round cost O(2**depth) and not O(depth). On one CPU, rows are written in a short
loop, because a scatter would keep the scan from being compiled as one kernel.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctw_jax._xla.meshes import on_one_cpu
from ctw_jax._xla.transforms import with_rules

PyTree = Any


def write_rows(tables: PyTree, index: Array, rows: PyTree) -> PyTree:
    """Writes `rows` `[k, ...]` into each table `[n, ...]`, at the k distinct places `index`."""
    if not on_one_cpu():
        return scatter_rows(tables, index, rows)
    return with_rules(_loop_over_rows, scatter_rows, _vmap_rows)(tables, index, rows)


def read_rows(tables: PyTree, index: Array) -> PyTree:
    """Reads the rows `[k, ...]` of each table `[n, ...]` at `index`, which must be in range."""
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if jax.sharding.get_abstract_mesh().explicit_axes:
        options["out_sharding"] = jax.P()
    return jax.tree.map(lambda table: table.at[index].get(**options), tables)


def read_rows_now(tables: PyTree, index: Array) -> PyTree:
    """Like `read_rows`, for a round that goes on to write the same tables.

    XLA would merge a plain read into every operation that uses it, and then copy the table so that
    those still see the old rows. It never merges an operation out of a loop, so the rows are read
    in one. The loop makes two trips, because XLA would unroll a single trip.
    """
    twice = lax.map(functools.partial(read_rows, tables), lax.broadcast(index, (2,)))
    return jax.tree.map(lambda rows: rows[0], twice)


def scatter_rows(tables: PyTree, index: Array, rows: PyTree) -> PyTree:
    """The plain form of `write_rows`, which is the quicker one outside a kernel."""
    return jax.tree.map(lambda t, r: t.at[index].set(r, unique_indices=True), tables, rows)


def _loop_over_rows(tables: PyTree, index: Array, rows: PyTree) -> PyTree:
    def write(tables: PyTree, entry: tuple[Array, PyTree]) -> tuple[PyTree, None]:
        put = functools.partial(
            lax.dynamic_update_index_in_dim, index=entry[0], axis=0, allow_negative_indices=False
        )
        return jax.tree.map(put, tables, entry[1]), None

    entries = index, rows
    # XLA would unroll a single trip, merge it into the next read, and copy the table for that.
    if len(index) == 1:
        entries = jax.tree.map(lambda leaf: jnp.repeat(leaf, 2, axis=0), entries)
    return lax.scan(write, tables, entries)[0]


def _vmap_rows(size: int, batched: PyTree, *args: PyTree) -> PyTree:
    """The rule for `vmap`. It writes a batch of tables as if they were one long table."""
    tables, index, rows = jax.tree.map(
        lambda flag, x: x if flag else lax.broadcast(x, (size,)), tuple(batched), args
    )
    length = jax.tree.leaves(tables)[0].shape[1]
    index = index + length * jnp.arange(size, dtype=index.dtype)[:, None]
    written = write_rows(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), (tables, index, rows)))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), written, tables)
