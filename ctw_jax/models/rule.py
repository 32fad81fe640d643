"""One row of a model: a line, the trees on what it leaves, and the carry on what they leave."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import ratio
from ctw_jax._numerics.pytrees import Frozen, select
from ctw_jax.learners.units import Units
from ctw_jax.models.carry import Carry
from ctw_jax.models.columns import Columns, Origin, cut
from ctw_jax.models.constants import LONG, OUTLIER, SHORT, STAKE
from ctw_jax.models.line import Line
from ctw_jax.models.targets import Target
from ctw_jax.models.trees import Patches, Tables, Tree


class Parts(Frozen):
    """All that a model has learned.

    Attributes:
      rows: how many rows it has learned from, up to `LONG`.
      columns: what it knows of each feature.
      origin: the point from which a number is measured.
      errors: the typical error of the line and the trees.
      line: the linear part.
      carry: the part that follows the last row.
      trees: the trees, stacked as `[outputs, trees]`.
    """

    rows: Array
    columns: Columns
    origin: Origin
    errors: Units
    line: Line
    carry: Carry
    trees: Tree

    @property
    def tables(self) -> Tables:
        """The two large arrays, of which a row changes only a few rows."""
        return self.trees.splits.table, self.trees.table

    def with_tables(self, splits: Any, nodes: Any) -> "Parts":
        """Returns the same parts with other tables, or with None in their place."""
        trees = self.trees.replace(splits=self.trees.splits.replace(table=splits), table=nodes)
        return self.replace(trees=trees)


class Guess(NamedTuple):
    """A row's prediction, and what was found on the way to it that learning needs again."""

    prediction: Array
    values: Array
    paths: Any
    fits: tuple[Array, Array, Array]  # They are the fits that line, trees and carry learn from.


def start(target: Target, dim: int, trees: int, depth: int, seed: Array, dtype: np.dtype) -> Parts:
    """Returns the parts before the first row."""
    keys = jax.random.split(jax.random.key(seed), (target.outputs, trees))
    plant = jax.vmap(jax.vmap(functools.partial(Tree.start, depth, dim, dtype=dtype)))
    return Parts(
        jnp.zeros((), dtype),
        Columns.start(dim, dtype),
        Origin.unknown((), dtype),
        Units.unknown((), dtype),
        Line.start(target.outputs, dim, dtype),
        Carry.start(target.outputs, dtype),
        plant(keys),
    )


def guess(target: Target, parts: Parts, x: Array) -> Guess:
    """Predicts the row whose reading is `x`."""
    values = parts.columns.values(x)
    line = parts.line.value(parts.columns.deviations(values))
    units = parts.columns.units.known
    actions, paths = jax.vmap(jax.vmap(lambda tree: tree.play(values, units)))(parts.trees)
    both = line + actions.sum(axis=1)
    fit = target.fit(both)
    whole = target.fit(both + parts.carry.value(fit))
    fits = fit if target.line_sees_trees else target.fit(line), fit, whole
    return Guess(target.prediction(whole, parts.origin), values, paths, fits)


def learn(
    target: Target, parts: Parts, guessed: Guess, x: Array, y: Array, usable: Array
) -> tuple[Parts, Patches]:
    """Learns from the row with the readings `x` and `y`, if that is `usable`.

    Returns:
      The new parts without their tables, and the patches for those.
    """
    _, fit, whole = guessed.fits
    line_error, error, last_error = (target.encode(y, parts.origin) - f for f in guessed.fits)
    errors = parts.errors.add(jnp.abs(error[0]), OUTLIER, SHORT)
    unit, wide = target.unit(errors.known, 1), target.unit(errors.known, OUTLIER)
    rows = jnp.minimum(parts.rows + 1, LONG)
    share = 1 / (rows + 1)

    columns = parts.columns.add(x, share)
    coins = _coins(line_error, wide), _coins(error, wide)
    line = parts.line.recentred(columns.mean - parts.columns.mean).learn(
        parts.columns.deviations(guessed.values),
        columns.units.known,
        share,
        coins,
        wide / target.steepest,
    )
    last_coins = _coins(last_error, wide)
    carry = parts.carry.learn(fit, cut(error, unit), last_coins, wide, target.curvature(whole))
    floor = STAKE * unit * share / parts.trees.wealth.shape[1]

    def teach(tree: Tree, path: Any, coin: Array) -> tuple[Array, Patches]:
        return tree.learn(path, guessed.values, coin, floor, usable)

    teach_all = jax.vmap(jax.vmap(teach, (0, 0, None)))
    wealth, patches = teach_all(parts.trees, guessed.paths, _coins(error, unit))
    old = parts.with_tables(None, None)
    trees = old.trees.replace(wealth=wealth)
    new = Parts(rows, columns, parts.origin.add(y), errors, line, carry, trees)
    return select(usable, new, old), patches


def _coins(errors: Array, unit: Array) -> Array:
    return jnp.clip(ratio(errors, unit), -1, 1)
