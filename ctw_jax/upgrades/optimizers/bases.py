"""Up to release 0.2.0, the covariances and the bases of `ctw_soap` were each one flat array.

Before that release, every array was folded into one matrix, and no side above 512 was rotated. In
it, an array was also taken for a stack if another stack had as many layers. An array that is laid
out as it was keeps all that it had. Any other has its moments rotated back, and gets Adam's
direction until its bases are next renewed.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim.rate_free import layers, matrices, paths
from ctw_jax.optim.rate_free.matrices import Layout, Sides
from ctw_jax.optim.rate_free.soap import SoapState

WIDEST = 512
STACKED = 2**14  # Arrays of one layout and at most this size lay together in the flat arrays.


def by_array(stored: SoapState, like: SoapState, has_blocks: bool) -> SoapState:
    """Returns the `stored` state with the sides of each array apart, shaped as those of `like`."""
    if stored.bases.ndim > 1:
        one = jax.tree.map(lambda leaf: leaf[0], like)
        return jax.vmap(functools.partial(by_array, like=one, has_blocks=has_blocks))(stored)
    count, mu, nu = jax.tree.map(jnp.asarray, stored.moments)
    (mus, structure), nus = jax.tree.flatten(mu), jax.tree.leaves(nu)
    wanted = list(map(_layout_of, mus, paths.listed(mu, like.bases)))
    plans = _plans_in_blocks(mus, wanted) if has_blocks else [list(map(_first_layout, mus))]
    plan = next((plan for plan in plans if _size(plan) == len(stored.bases)), None)
    if plan is None:
        raise ValueError("the stored base/bases are for another widest or stacked")

    covariances, bases = (_apart(jnp.asarray(flat), plan, nus) for flat in stored[1:])
    for i, (was, now) in enumerate(zip(plan, wanted, strict=True)):
        if was.sides != now.sides:
            mus[i] = _rotated_back(mus[i], was, bases[i], power=1)
            nus[i] = _rotated_back(nus[i], was, bases[i], power=2)
            covariances[i], bases[i] = (matrices.diagonal(now, nus[i], x) for x in (0.0, 1.0))
    mu, nu = jax.tree.unflatten(structure, mus), jax.tree.unflatten(structure, nus)
    moments = stored.moments._make([count, mu, nu])
    return SoapState(moments, paths.nested(mu, covariances), paths.nested(mu, bases))


def _layout_of(leaf: Array, sides: Sides) -> Layout:
    """The layout that gives an array these sides."""
    count = next((len(side) for side in sides if side is not None), 1)
    left, right = (1 if side is None else math.isqrt(side.shape[2]) for side in sides)
    rows, columns = layers.folded(leaf.shape[1:] if count > 1 else leaf.shape)
    return Layout((count, rows, columns), (left, right))


def _first_layout(leaf: Array) -> Layout:
    rows, columns = layers.folded(leaf.shape)
    widths = [side if leaf.ndim > 1 and side <= WIDEST else 1 for side in (rows, columns)]
    return Layout((1, rows, columns), (widths[0], widths[1]))


def _plans_in_blocks(leaves: list[Array], wanted: list[Layout]) -> Iterator[Sequence[Layout]]:
    """Yields today's layouts, which `stacked` gives as it did, and then those that were guessed."""
    yield wanted
    shapes = [leaf.shape for leaf in leaves]
    counts = {shape[0] for shape in shapes if _was_plainly_a_stack(shape, shapes)}
    guessed = [len(shape) > 1 and shape[0] in counts for shape in shapes]
    for widest in (WIDEST, max(width for layout in wanted for width in layout.widths)):
        yield matrices.layouts(leaves, widest, guessed)


def _was_plainly_a_stack(shape: layers.Shape, shapes: list[layers.Shape]) -> bool:
    if len(shape) < 3 or not 1 < shape[0] < min(layers.folded(shape[1:])):
        return False
    is_square_window = len(shape) > 3 and shape[0] == shape[1]
    return not is_square_window and (shape[-1], *shape[:-1]) not in shapes


def _size(plan: Sequence[Layout]) -> int:
    """The length of a flat array. It was at least 1, as Orbax stores no empty array."""
    return max(sum(layout.size for layout in plan), 1)


def _apart(flat: Array, plan: Sequence[Layout], leaves: list[Array]) -> list[Sides]:
    """Each array's sides. A group's left ones came first, and then its right ones."""
    groups = collections.defaultdict(list)
    for i, layout in enumerate(plan):
        groups[layout, i if math.prod(layout.shape) > STACKED else None].append(i)
    found: list[list[Array | None]] = [[None, None] for _ in plan]
    first = 0
    for (layout, _), places in groups.items():
        for axis, shape in enumerate(layout.sides):
            if shape is None:
                continue
            for i in places:
                numbers = flat[first : first + math.prod(shape)]
                found[i][axis] = numbers.reshape(shape).astype(leaves[i].dtype)
                first += len(numbers)
    return [Sides(*sides) for sides in found]


def _rotated_back(moment: Array, layout: Layout, bases: Sides, power: int) -> Array:
    inverses: PyTree = jax.tree.map(lambda basis: basis.mT**power, matrices.squares(bases))
    return layout.array(matrices.rotated(layout.matrices(moment), inverses), moment)
