"""Groups the parameter arrays into blocks, each of which XLA compiles a set of kernels for.

A long array is a block by itself. Short arrays of one type are joined into one block, because
compiling and starting kernels for each of them would take much longer than copying them. Sharded
arrays are never joined. The grouping changes nothing but the order in which sums are rounded.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax._xla import fusion
from ctw_jax._xla.meshes import on_one_device
from ctw_jax.optim import devices

SHORT = 2**14  # An array of at most this many values is worth joining to others,
FEWEST_JOINED = 4  # if there are at least this many of them.
ROW = 32  # Joined arrays are cut into rows of this length, and each starts a new row.
GOLDEN_RATIO = (math.sqrt(5) + 1) / 2

Terms = Callable[..., list[Array]]


@dataclasses.dataclass(frozen=True)
class Single:
    """A block that is one array, in its own shape."""

    def join(self, arrays: Sequence[Array]) -> Array:
        """The block that holds `arrays`."""
        return arrays[0]

    def split(self, block: Array, columns: Sequence[Array]) -> list[Array]:
        """Undoes `join`. `columns` has the arrays' columns in the tables."""
        return [block]

    def spread(self, table: Array, column: Array) -> Array:
        """The block's entries in `table`, shaped to broadcast over it. `column` is its first."""
        return fusion.column(table, column)

    def totals(self, terms: Terms, *blocks: Array) -> list[Array]:
        """For each of the elementwise `terms(*blocks)`, its sum over each array."""
        return [total[None] for total in fusion.totals(terms, *blocks)]

    def sample(self, block: Array, width: int) -> Array:
        """`width` values of each array. A smaller array gives all its values and then zeros."""
        places = _even_places(block.size, width)
        return jnp.pad(devices.take(block, places), (0, width - len(places)))[None]


@dataclasses.dataclass(frozen=True)
class Joined:
    """A block `[rows, ROW]` of arrays padded with zeros. Its methods are those of `Single`."""

    members: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([math.prod(shape) for shape in self.shapes], np.int32)

    @property
    def _heights(self) -> np.ndarray:
        return -(-self._sizes // ROW)

    @property
    def _first_rows(self) -> np.ndarray:
        return np.cumsum(self._heights, dtype=np.int32) - self._heights

    def join(self, arrays: Sequence[Array]) -> Array:
        pieces: list[ArrayLike] = []
        for array in arrays:
            pieces.append(lax.reshape(array, (array.size,)))
            if array.size % ROW:
                pieces.append(np.zeros(-array.size % ROW, array.dtype))
        return lax.concatenate(pieces, 0).reshape(-1, ROW)

    def split(self, block: Array, columns: Sequence[Array]) -> list[Array]:
        starts = np.zeros(max(self.members) + 1, np.int32)
        starts[list(self.members)] = ROW * self._first_rows
        cut = functools.partial(_cut, fusion.stored(block, columns[0]).ravel(), jnp.asarray(starts))
        return [piece.astype(block.dtype) for piece in map(cut, columns, self.shapes)]

    def spread(self, table: Array, column: Array) -> Array:
        return table[..., np.repeat(self.members, self._heights), None]

    def totals(self, terms: Terms, *blocks: Array) -> list[Array]:
        offsets = np.arange(self._heights.max())
        rows = np.where(offsets < self._heights[:, None], self._first_rows[:, None] + offsets, -1)
        by_row = fusion.add_up(terms(*blocks), (1,))
        return fusion.add_up([_take_or_zero(totals, rows) for totals in by_row], (1,))

    def sample(self, block: Array, width: int) -> Array:
        places = np.full((len(self.shapes), width), -1)
        for row, size, first_row in zip(places, self._sizes, self._first_rows, strict=True):
            row[:size] = ROW * first_row + _even_places(size, width)
        return _take_or_zero(block.ravel(), places)


Block = Single | Joined


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks of one model.

    Attributes:
      kinds: how each block holds its arrays.
      members: which leaves each block holds.
    """

    kinds: tuple[Block, ...]
    members: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: PyTree) -> Self:
        """Chooses the blocks for a model."""
        leaves = jax.tree.leaves(params)
        short: dict[np.dtype, list[int]] = {}
        for i, leaf in enumerate(leaves):
            if 0 < leaf.size <= SHORT and on_one_device(leaf) and not jnp.iscomplexobj(leaf):
                short.setdefault(leaf.dtype, []).append(i)
        groups = [tuple(group) for group in short.values() if len(group) >= FEWEST_JOINED]
        alone = sorted(set(range(len(leaves))).difference(*groups))
        joined = [Joined(group, tuple(leaves[i].shape for i in group)) for group in groups]
        return cls((*joined, *[Single()] * len(alone)), (*groups, *((i,) for i in alone)))

    def join(self, tree: PyTree) -> list[Array]:
        """The leaves of a pytree like the parameters, as one array for each block."""
        leaves, blocks = jax.tree.leaves(tree), zip(self.kinds, self.members, strict=True)
        return [kind.join([leaves[i] for i in members]) for kind, members in blocks]

    def split(self, arrays: Sequence[Array], columns: Sequence[Array]) -> list[Array]:
        """Undoes `join`, and gives the leaves. `columns` has their `fusion.column_numbers`."""
        leaves: list[Array] = []
        for kind, members, array in zip(self.kinds, self.members, arrays, strict=True):
            leaves += kind.split(array, [columns[i] for i in members])
        return [leaves[i] for i in self._places]

    def collect(self, values: Sequence[Array]) -> Array:
        """Each block's values for its arrays, as one array in the order of the leaves."""
        joined, places = jnp.concatenate(values), self._places
        return joined if (np.diff(places) == 1).all() else joined[places]

    @property
    def _places(self) -> np.ndarray:
        return np.argsort(np.concatenate(self.members))


@functools.partial(jax.jit, static_argnames="shape")
def _cut(flat: Array, starts: Array, column: Array, shape: tuple[int, ...]) -> Array:
    start = fusion.column(starts, column)
    piece = lax.dynamic_slice(flat, [start], [math.prod(shape)], allow_negative_indices=False)
    return piece.reshape(shape)


def _take_or_zero(values: Array, places: np.ndarray) -> Array:
    """`values[places]`, with zeros where a place is -1."""
    taken = values.at[np.maximum(places, 0)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    return taken if places.min() >= 0 else jnp.where(places >= 0, taken, np.zeros((), values.dtype))


def _even_places(size: int, width: int) -> np.ndarray:
    """At most `width` places that are spread evenly over an array of `size` values."""
    if size <= width:
        return np.arange(size)
    # An even stride could fall on one column of a matrix, which this sequence does not.
    return np.sort((np.arange(width) * GOLDEN_RATIO % 1 * size).astype(np.int64))
