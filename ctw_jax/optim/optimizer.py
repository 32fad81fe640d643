"""`optimizer`: an optax transformation in which every coordinate is a coin bettor."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ctw_jax._numerics.flattening import as_like, as_real
from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax._numerics.sums import counted
from ctw_jax._support import checks
from ctw_jax.contexts.quantizers import as_symbol
from ctw_jax.optim import arguments, devices
from ctw_jax.optim.arguments import Mask, ScalarOrSchedule
from ctw_jax.optim.coordinates import (
    FOLLOWING,
    NO_UNIT,
    Coordinates,
    action,
    advance,
    least_unit,
)

_DEEPEST = 8  # A history is one byte.


class OptimizerState(NamedTuple):
    """The state of `optimizer`.

    Attributes:
      count: the number of steps.
      skipped: how many gradient values were NaN or inf, and were taken as 0.
      bad_sides: how many steps had a `side` out of range, and used the gradient's signs instead.
      coordinates: the statistics, each a pytree like the parameters.
    """

    count: Array  # type: ignore[assignment]  # This is optax's name, though tuple has a method.
    skipped: Array
    bad_sides: Array
    coordinates: Coordinates

    @property
    def kind(self) -> str:
        return f"optimizer(depth={len(self.coordinates.sums).bit_length() - 1})"

    def restored(self, arrays: PyTree) -> "OptimizerState":
        """Opens a stored state of the same optimizer, in whichever form a release stored it.

        `load` does this by itself. With Orbax, restore the arrays with no target, and pass them to
        this method of a fresh state.

        Args:
          arrays: the stored arrays of this state, nested as Orbax gives them.

        Returns:
          The state that they hold.

        Raises:
          ValueError: if they are not those of a state like this one.
        """
        from ctw_jax import upgrades

        return upgrades.opened(self, arrays)


def optimizer(
    depth: int = 1, weight_decay: ScalarOrSchedule = 0.0, mask: Mask = None
) -> optax.GradientTransformationExtraArgs:
    """An optimizer with no learning rate for linear models on data in time order.

    To train a network, use `ctw_adam`. This one sets a position, the start plus a bet, where Adam
    takes a step, and that has consequences:

    - Weights that are loaded or projected after `init` are erased.
    - Rows with no gradient keep drifting, and rare rows hardly learn.
    - Transformations that are chained after it, such as `ema` or a schedule, are undone or upset.
    - The first steps of the weight with the smallest gradients are up to 0.01, whatever its size.

    Every coordinate bets on its next gradient, weighing contexts of its last `depth` gradient
    signs. `update` needs `params`. With `side=`, a boolean (or 1 for true, and 0 or -1 for false),
    that symbol takes the signs' place, and so becomes the context of the parameters that this
    step produces.

    >>> tx, w = optimizer(), jnp.zeros(2)
    >>> state, step = tx.init(w), jax.jit(tx.update)
    >>> for _ in range(500):
    ...     updates, state = step(2 * (w - jnp.array([3.0, -1.0])), state, w)
    ...     w = optax.apply_updates(w, updates)
    >>> [round(x, 2) for x in w.tolist()]
    [3.0, -1.0]

    Args:
      depth: the longest context. The state holds 3 * 2**depth + 2 floats and 2 bytes a parameter.
      weight_decay: an L2 penalty: this times the parameters is added to the gradient. It may be a
        function of the step.
      mask: where to decay: booleans in a prefix of the parameters, or a function that gives them.

    Returns:
      An optax `GradientTransformationExtraArgs`, whose state is an `OptimizerState`.
    """
    if is_traced(depth):
        raise TypeError('depth must be static: give inject_hyperparams static_args=("depth",)')
    if (depth := checks.whole_number("depth", depth)) > _DEEPEST:
        raise ValueError(f"depth must be at most {_DEEPEST}, got {depth}")
    arguments.check_scalar_or_schedule("weight_decay", weight_decay)

    def init(params: PyTree) -> OptimizerState:
        checks.floating("params", params)

        zeros = functools.partial(arguments.zeros_from, params)

        def several(count: int) -> tuple[PyTree, ...]:
            return tuple(zeros() for _ in range(count))

        origin = jax.tree.map(lambda p: jnp.copy(arguments.widened(p)), params)
        trees = several(2**depth), several(2**depth), several(2**depth - 1)
        history, unit = zeros(jnp.uint8), zeros(jnp.uint8)
        coordinates = Coordinates(origin, zeros(), zeros(), history, *trees, unit)
        count, skipped, bad_sides = (jnp.zeros((), jnp.int32) for _ in range(3))
        return OptimizerState(count, skipped, bad_sides, coordinates)

    def update(
        updates: PyTree, state: OptimizerState, params: PyTree = None, *, side: Any = None, **_: Any
    ) -> tuple[PyTree, OptimizerState]:
        params = arguments.trained(params, updates)
        if side is not None and (np.ndim(side) != 0 or not (is_traced(side) or side in (-1, 0, 1))):
            raise ValueError(f"side must be one boolean, or 1, 0 or -1; got {side!r}")
        decays = jax.tree.map(lambda _: None, params)
        if arguments.has_decay(weight_decay):
            decay = arguments.value_at(weight_decay, state.count)
            flags = arguments.flags(mask, params)
            decays = jax.tree.map(lambda flag: jnp.where(flag, decay, 0), flags)
        return _update(updates, state, params, decays, side)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _update(
    grads: PyTree, state: OptimizerState, params: PyTree, decays: PyTree, side: Array | None
) -> tuple[PyTree, OptimizerState]:
    layout: Any = jax.tree.structure(_layout(len(state.coordinates.sums)))
    symbol = jnp.int32(0)
    if side is not None:
        symbol = as_symbol(jnp.where(side, side.astype(jnp.float32), -1))

    def step(param: Array, grad: Array, decay: Array | None, *statistics: Array) -> list[Array]:
        old = layout.unflatten(statistics)
        here, grad = (as_real(x).astype(old.origin.dtype) for x in (param, grad))
        if decay is not None:
            grad += decay.astype(grad.dtype) * here
        new = advance(old, arguments.finite(grad), here, state.count, symbol)
        return [_count_not_finite(grad, state.count), *jax.tree.leaves(new)]

    def move(least: Array, param: Array, *statistics: Array) -> Array:
        target = action(layout.unflatten(statistics), least, state.count)
        here, largest = as_real(param).astype(target.dtype), float(jnp.finfo(param.dtype).max)
        return as_like(FOLLOWING * (jnp.clip(target, -largest, largest) - here), param)

    # Each statistic is a pytree like the parameters. Regroup them by parameter array, and update
    # one array at a time.
    stepped = jax.tree.map(step, params, grads, decays, *layout.flatten_up_to(state.coordinates))

    def output(i: int) -> PyTree:
        return jax.tree.map(lambda _, outputs: outputs[i], params, stepped)

    skips, *statistics = map(output, range(1 + layout.num_leaves))
    coordinates = layout.unflatten(statistics)
    leasts = [least_unit(unit, state.count) for unit in jax.tree.leaves(coordinates.unit)]
    least = functools.reduce(jnp.minimum, leasts, jnp.int32(NO_UNIT))
    moves = jax.tree.map(functools.partial(move, least), params, *statistics)
    return moves, OptimizerState(
        counted(state.count, jnp.array(1)),
        functools.reduce(counted, jax.tree.leaves(skips), state.skipped),
        counted(state.bad_sides, (symbol == 0) & (side is not None)),
        coordinates,
    )


def _count_not_finite(values: Array, replicated: Array) -> Array:
    """Counts NaN and inf. A plain sum, which is much quicker, nearly always shows there is none."""
    total = values.sum()
    count = jax.lax.cond(
        jnp.isfinite(total),
        lambda: jnp.zeros_like(total, jnp.int32),
        lambda: jnp.sum(~jnp.isfinite(values), dtype=jnp.int32),
    )
    return devices.total_count(count, replicated)


def _layout(histories: int) -> Coordinates:
    """Returns the structure of the statistics, with one leaf in place of each pytree."""
    return Coordinates(0, 0, 0, 0, (0,) * histories, (0,) * histories, (0,) * (histories - 1), 0)
