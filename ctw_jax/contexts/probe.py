"""Notices a quantizer that returns levels, such as 0 and 1, where only its sign is read.

No single round can tell, because 0 and 1 both have the sign +1 and compiled code cannot warn. So
`init` tries the function on made-up gradients of many directions and lengths.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import flatten, unflatten
from ctw_jax._numerics.printing import brief
from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax._support.checks import BadInputWarning

# Most of the lengths are near 1, as real gradients are, and the rest reach far to both sides.
_SIZES = np.r_[np.geomspace(0.01, 3, 96), np.geomspace(1e-8, 1e8, 32)]
_GOLDEN_ANGLE = 2.399963  # Its multiples never repeat, so their sines serve as random numbers.
_MOST_SHOWN = 4


def warn_if_never_negative(function: Callable[[PyTree], PyTree], name: str, params: PyTree) -> None:
    """Warns if `function` seems to give numbers that differ, but that all have the sign +1."""
    leaves, structure = jax.tree.flatten(params)
    types = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
    with jax.ensure_compile_time_eval():
        found = _values(function, structure, types)
    if is_traced(found) or found.dtype == bool or found.ndim != 1:
        return
    values = np.unique(np.asarray(found))
    values = values[~np.isnan(values)]  # A round in which it gives NaN is counted and reported.
    if len(values) == 0 or values[0] < 0 or values[0] == values[-1] > 0:
        return
    shown = brief(values[:_MOST_SHOWN])[1:-1] + ", ..." * (len(values) > _MOST_SHOWN)
    warnings.warn(
        f"the quantizer {name} gave {shown} and no negative number on trial gradients. Only its "
        "sign counts, and that of 0 is +1, so the learner would have no context. Return a boolean "
        "or +1 and -1; for more levels, pass symbols=",
        BadInputWarning,
        stacklevel=4,
    )


@jax.jit(static_argnums=(1, 2))
def _values(
    function: Callable[[PyTree], Array],
    structure: jax.tree_util.PyTreeDef,
    types: tuple[jax.ShapeDtypeStruct, ...],
) -> Array:
    like = jax.tree.unflatten(structure, [jnp.zeros(t.shape, t.dtype) for t in types])
    zeros = flatten(like)
    angles = _GOLDEN_ANGLE * jnp.arange(1, zeros.size + 1, dtype=zeros.dtype)

    def value(trial: Array) -> Array:
        number, size = trial
        return jnp.asarray(function(unflatten(size * jnp.sin(number**2 * angles), like)))

    trials = np.column_stack([np.arange(1, len(_SIZES) + 1), _SIZES])
    return lax.map(value, jnp.asarray(trials, zeros.dtype))
