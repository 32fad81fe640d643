"""The context trees of a model, whose branches are splits of a row's features.

A node has a few candidates for its split. It bets on the sides of them all, and it is reviewed now
and then: it splits on the one that has earned most, or swaps its worst for a new one. So the cost
of a tree does not depend on the number of features.

A table has one tree after another. Within each, the nodes are numbered as `TreeShape` numbers those
of any binary tree. Arrays along a row's way have the axes `[levels, trees, ...]`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.hashing import dice
from ctw_jax._numerics.pytrees import Frozen, PyTree, select, static
from ctw_jax._numerics.sums import faded
from ctw_jax._xla.rows import Patch, read_rows
from ctw_jax.contexts.shape import TreeShape
from ctw_jax.models.room import Room, Used
from ctw_jax.models.rule.brackets import Bracket
from ctw_jax.models.rule.clock import Moment

CANDIDATES = 8
FIRST_REVIEW = 1.5  # A node is first reviewed when the sizes of its coins add up to this mass,
GROWTH = 0.1  # and again whenever its mass has grown by this share.
RESPLIT = 10  # It splits anew if a candidate has become this many times as good as its split.
FAVOUR = 0.85  # This share of the draws go to the columns that have lately won reviews.
_SURE = 5  # A node with less mass than this names no favourite.
_STEEPNESS = 3  # A side passes from -1 to 1 over 2 / this of the way between its two anchors.
_JITTER = 0.15  # Each anchor moves at random by up to this share of that way, so no two are alike.
_CENTRE_ROWS = 4, 300  # The mean of a side covers from so many rows to so many.


class Node(NamedTuple):
    """One node, or several along leading axes. The table holds each as one row of floats.

    A candidate is a column, and a cut halfway between two anchors. Those are the first two
    different values that the node sees there, as closely as a `Bracket` keeps them.

    Attributes:
      columns: the column of each candidate.
      first: its lower anchor.
      second: its higher one. Until there is a cut, the two are a bracket the wrong way round.
      centres: the running mean of its side.
      mass: the sum of the sizes of the node's coins. So trees grow where the model errs.
      waited: the mass that has come since its last review.
      stamp: when it was last visited, or 0.
      split: 1 plus the candidate on which it splits, or 0 if it is a leaf.
    """

    columns: Array
    first: Array
    second: Array
    centres: Array
    mass: Array
    waited: Array
    stamp: Array
    split: Array

    @classmethod
    def of(cls, rows: Array) -> "Node":
        vectors = (rows[..., k * CANDIDATES : (k + 1) * CANDIDATES] for k in range(4))
        return cls(*vectors, *(rows[..., 4 * CANDIDATES + k] for k in range(4)))

    @classmethod
    def new(cls, columns: Array) -> "Node":
        """Makes leaves whose candidates are `columns`."""
        zeros = jnp.zeros_like(columns)
        return cls(columns, zeros, zeros, zeros, *[zeros[..., 0]] * 4)

    def pieces(self) -> tuple[Array, ...]:
        """Undoes `of`, but leaves the rows in pieces."""
        return *self[:4], jnp.stack(self[4:], axis=-1)

    @property
    def cuts(self) -> Array:
        return (self.first + self.second) / 2

    @property
    def bracket(self) -> Bracket:
        """That of each candidate which has no cut yet. The others' hold nothing."""
        return Bracket(self.second, self.first)

    @property
    def is_split(self) -> Array:
        """Whether each candidate is the one on which the node splits."""
        return jnp.arange(1, CANDIDATES + 1, dtype=self.split.dtype) == self.split[..., None]


class Walk(NamedTuple):
    """The way of a row from each root to a leaf. A way that ends early stays at its leaf.

    Attributes:
      places: the place in the table of the node at each level.
      nodes: those nodes.
      values: the row's value in each candidate's column.
      sides: the side of each candidate on which the row lies, from -1 to 1, less its mean. Without
        that, a node would mostly bet on what its parent already knows.
    """

    places: Array
    nodes: Node
    values: Array
    sides: Array


class Review(NamedTuple):
    """What the review of one node in each tree has changed.

    Attributes:
      level: that of the node on the row's way.
      place: its place in the table, or 0 if no node was due.
      swapped: whether each of its candidates is new, so that the bets on it must start anew.
      children: the places of its two new children, `[2, trees]`, or 0 if it has not split.
    """

    level: Array
    place: Array
    swapped: Array
    children: Array

    @property
    def has_split(self) -> Array:
        return self.children[0] > 0


def at_level(level: Array, tree: PyTree) -> PyTree:
    """Picks one level for each tree from arrays along a way."""
    return jax.vmap(read_rows, (1, 0))(tree, level)


class Offered(NamedTuple):
    """The columns on which the trees may split.

    They are a row's numbers, and then the effect of each of its categories on each output. Its
    sparse features together count as one more category, after all that there is room for.

    Attributes:
      numbers: how many numbers a row has room for,
      categories: how many categories,
      outputs: and how many effects each of those has room for.
      sparse: whether it has room for sparse features.
    """

    numbers: int
    categories: int
    outputs: int
    sparse: bool

    @staticmethod
    def of(room: Room) -> "Offered":
        return Offered(room.numbers, room.categories, room.target.outputs, room.sparse)

    def effect(self, category: Any, output: Any) -> Any:
        """The column of a category's effect on an output."""
        return self.numbers + category * self.outputs + output

    def count_lots(self, used: Used) -> Array:
        """Each feature that is in use has one lot for each output, so all have the same chance."""
        return (used.numbers + used.categories + used.sparse) * used.outputs

    def lots(self, used: Used) -> Array:
        """Returns the column that each lot stands for. Those in use come first."""
        count = (self.numbers + self.categories + self.sparse) * self.outputs
        feature, output = jnp.divmod(jnp.arange(count, dtype=np.int32), used.outputs)
        category = feature - used.numbers
        category = jnp.where(category < used.categories, category, self.categories)
        return jnp.where(feature < used.numbers, feature, self.effect(category, output))


class Splits(Frozen):
    """The splits of all trees. The outputs share them.

    Attributes:
      table: a row for each `Node`, and for each tree a spare one.
      favourites: some of the columns that have lately won each tree's reviews.
      lots: those from which any other column is drawn, as in `Offered`.
      offered: the columns that there are.
    """

    table: Array
    favourites: Array
    lots: Array
    offered: Offered = static()

    @staticmethod
    def start(room: Room, key: Array, dtype: np.dtype) -> "Splits":
        """Makes trees that are only roots."""
        offered = Offered.of(room)
        lots = offered.lots(room.used).astype(dtype)
        draws = dice(key, (room.trees, 2 * CANDIDATES), dtype)
        columns = _drawn(lots, offered.count_lots(room.used), draws)
        roots = Node.new(columns[:, :CANDIDATES])
        others = (2 << room.depth) - 2
        table = jnp.pad(jnp.hstack(roots.pieces())[:, None], [(0, 0), (1, others), (0, 0)])
        return Splits(lax.collapse(table, 0, 2), columns[:, CANDIDATES:], lots, offered)

    @property
    def shape(self) -> TreeShape:
        """The shape of each tree."""
        rows = len(self.table) // len(self.favourites)
        return TreeShape((2,) * (rows.bit_length() - 2))

    def walk(self, x: Array) -> Walk:
        """Follows the row `x` down. The branch 1 is for a value above the cut."""

        def descend(index: Array, width: Array) -> tuple[Array, PyTree]:
            rows = read_rows(self.table, index)
            node = Node.of(rows)
            values = read_rows(x, node.columns.astype(np.int32))
            above = jnp.any(node.is_split & (values > node.cuts), axis=-1)
            child = index + jnp.where(above, 2 * width, width)
            return jnp.where(node.split > 0, child, index), (index, rows, values)

        roots = jnp.arange(1, len(self.table), self.shape.firsts[-1], dtype=np.int32)
        _, (index, rows, values) = lax.scan(descend, roots, jnp.array(self.shape.widths, np.int32))
        nodes = Node.of(rows)
        sides = ratio(_STEEPNESS * (values - nodes.cuts), nodes.second - nodes.first)
        return Walk(index, nodes, values, jnp.clip(sides, -1, 1) - nodes.centres)

    def grow(
        self, walk: Walk, x: Array, units: Array, sums: Array, mass: Array, used: Used, now: Moment
    ) -> tuple["Splits", list[Patch], Review]:
        """Shows the row `x` to the nodes on its way, and reviews at most one node of each tree.

        Args:
          walk: the row's way.
          x: the row.
          units: that of each of its columns, or 0 where a value need not be hidden.
          sums: each node's sums of coins times sides, `[levels, trees, outputs, candidates]`.
          mass: the size of the row's coin.
          used: what is in use of the row.
          now: the row's moment.

        Returns:
          The new favourites, the patches for the table, and the review.
        """
        draws = dice(now.key, (6, len(self.favourites), CANDIDATES), x.dtype)
        nodes = _visited(walk, units, mass, draws[4:], now)
        is_due = nodes.waited >= jnp.maximum(GROWTH * nodes.mass, FIRST_REVIEW)
        level = lax.argmax(is_due, 0, np.int32)  # This is the one nearest to the root.
        node, index, due, own_sums = at_level(level, (nodes, walk.places, is_due, sums))
        best, is_worst, is_better = _ranked(node, jnp.sum(own_sums**2, axis=-2))
        splits = due & is_better & (level < self.shape.depth)
        swapped = ~splits[:, None] & is_worst

        columns = self._favoured_column(draws[:3], used)
        drawn = Bracket(0, 0).moved_to(*read_rows((x, units), columns[0].astype(np.int32)))
        reviewed = node._replace(
            columns=jnp.where(swapped, columns[0], node.columns),
            first=jnp.where(swapped, drawn.high, node.first),
            second=jnp.where(swapped, drawn.low, node.second),
            centres=jnp.where(swapped, 0, node.centres),
            waited=jnp.zeros_like(node.waited),
            split=jnp.where(splits, (best + 1).astype(x.dtype), node.split),
        )
        # Only the two children are made anew. Theirs will be when they split in turn.
        children = jnp.where(splits, index + (np.array([[1], [2]], np.int32) << level), 0)
        review = Review(level, jnp.where(due, index, 0), swapped, children)
        patches = [
            Patch(walk.places, nodes.pieces()),
            Patch(review.place, reviewed.pieces()),
            Patch(children, Node.new(columns[1:]).pieces()),
        ]

        is_sure = due & (node.mass > _SURE)
        is_replaced = is_sure[:, None] & (draws[3] * CANDIDATES < 1)
        winners = jax.vmap(read_rows)(node.columns, best)
        favourites = jnp.where(is_replaced, winners[:, None], self.favourites)
        return self.replace(favourites=favourites), patches, review

    def _favoured_column(self, draws: Array, used: Used) -> Array:
        """Turns numbers in [0, 1) into columns, of which most are favourites."""
        favourites = self.favourites.ravel()
        place = (draws * (len(favourites) / FAVOUR)).astype(np.int32)
        favoured = read_rows(favourites, jnp.minimum(place, len(favourites) - 1))
        rest = jnp.maximum(draws - FAVOUR, 0) / (1 - FAVOUR)
        others = _drawn(self.lots, self.offered.count_lots(used), rest)
        return jnp.where(place < len(favourites), favoured, others)


def _drawn(lots: Array, count: Array, draws: Array) -> Array:
    """Turns numbers in [0, 1) into some of the first `count` lots."""
    return read_rows(lots, jnp.minimum((draws * count).astype(np.int32), count - 1))


def _visited(walk: Walk, units: Array, mass: Array, draws: Array, now: Moment) -> Node:
    """The nodes on a row's way, once they have seen it."""
    nodes = walk.nodes
    fewest, most = _CENTRE_ROWS
    share = jnp.minimum(now.weight, 1) / jnp.minimum(nodes.mass + fewest, most)
    old = nodes.bracket
    # Without the loop, XLA would repeat these reads in each operation that uses them.
    units = lax.map(functools.partial(read_rows, units), nodes.columns.astype(np.int32))
    new = old.moved_to(walk.values, units)
    low, high = jnp.minimum(old.middle, new.middle), jnp.maximum(old.middle, new.middle)
    jitter = _JITTER * (2 * draws - 1)
    anchors = low + jitter[0] * (high - low), high + jitter[1] * (high - low)
    waits = old.holds(walk.values) | (nodes.stamp[..., None] == 0)
    first, second = select(waits, (new.high, new.low), anchors)
    has_cut = nodes.first < nodes.second
    return nodes._replace(
        first=jnp.where(has_cut, nodes.first, first),
        second=jnp.where(has_cut, nodes.second, second),
        centres=nodes.centres + share[..., None] * walk.sides,
        mass=faded(nodes.mass, now.span_since(nodes.stamp)) + mass,
        waited=nodes.waited + mass,
        stamp=jnp.full_like(nodes.stamp, now.stamp),
    )


def _ranked(node: Node, scores: Array) -> tuple[Array, Array, Array]:
    """Returns the best candidate's number, a flag on the worst, and whether to split anew."""
    best = lax.argmax(scores, 1, np.int32)
    worst = lax.argmax(jnp.where(node.is_split, -jnp.inf, -scores), 1, np.int32)
    is_worst = jnp.arange(CANDIDATES, dtype=np.int32) == worst[:, None]
    present = jnp.sum(jnp.where(node.is_split, scores, 0), axis=1)
    return best, is_worst, scores.max(axis=1) > RESPLIT * present
