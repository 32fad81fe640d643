"""`rate_free`, `ctw_adam` and `ctw_soap`: optax optimizers that learn their own rates.

A step is the sum of a slow part and a fast part. The slow part follows the base transformation's
direction at a rate that `rates` learns. The fast part is the change in an offset that `sign_tree`
bets on. `step` puts the two together.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from ctw_jax._numerics.flattening import working_dtype
from ctw_jax._numerics.pytrees import PyTree, is_traced
from ctw_jax._numerics.sums import counted
from ctw_jax._support import checks
from ctw_jax.optim import arguments, injection
from ctw_jax.optim.arguments import Mask, ScalarOrSchedule
from ctw_jax.optim.rate_free import (
    adam,
    layers,
    matrices,
    paths,
    rates,
    rule,
    sign_tree,
    soap,
    step,
)
from ctw_jax.optim.rate_free.state import RateFreeState, Statistics

DEFAULT_DEPTH = 2  # A deeper tree gains a little more on streams, and slows every step.


class _Adam(optax.GradientTransformation):
    kind = "adam"


class _Soap(optax.GradientTransformation):
    kind = "soap"


ADAM = _Adam(adam.init, adam.update)
SOAP = _Soap(soap.init, soap.update)


@arguments.warns_of_a_rate
@arguments.refuses_adams_arguments
@injection.keeps_static
def ctw_adam(
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask = None,
    *,
    depth: int = DEFAULT_DEPTH,
    schedule: ScalarOrSchedule | None = None,
    steps: ArrayLike | None = None,
    stacked: Mask = None,
    mu_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """A replacement for `optax.adam` and `optax.adamw` that needs no learning rate.

    It steps along Adam's direction, at a rate that each parameter array learns for itself. The rate
    starts far below the size of the weights, warms up while longer steps would pay, and anneals
    once they would not. A matrix that has made gains gets a floor under its rate.
    A context tree over the recent signs of the gradient adds a quick offset, which pays on data in
    time order. `update` needs `params`, and `state.rates` has the rates.

    >>> tx, w = ctw_adam(), jnp.zeros(2)
    >>> state, step = tx.init(w), jax.jit(tx.update)
    >>> for _ in range(300):
    ...     updates, state = step(2 * (w - jnp.array([3.0, -1.0])), state, w)
    ...     w = optax.apply_updates(w, updates)
    >>> [round(x, 2) for x in w.tolist()]
    [3.0, -1.0]

    Args:
      weight_decay: decoupled as in AdamW: a step shrinks the weights by this times the learning
        rate that was learned. It may be a function of the step. Give it by name, as in its place
        `optax.adam` takes a rate.
      mask: where to decay: booleans in a prefix of the parameters, or a function that gives them.
      depth: how many past changes of sign make a coordinate's context, from 0 to 4.
      schedule: a function of the step that scales the steps, such as
        `optax.cosine_decay_schedule(1.0, steps)`. Its peak should be 1, as it is not a rate.
      steps: the length of the run, if it is known. The rates then stay high for longer, and come to
        rest at its end. Past it, they come back, as in a run of unknown length.
      stacked: which arrays hold layers along their first axis, given as `mask` is. In place of a
        boolean, `optax.contrib.MuonDimensionNumbers` names an array's matrix, and all its other
        axes then hold layers. By default the shapes tell.
      mu_dtype: the type in which the first moment is stored, such as `jnp.bfloat16`.

    Returns:
      An optax `GradientTransformationExtraArgs`, whose state is a `RateFreeState`.
    """
    base = ADAM._replace(init=functools.partial(adam.init, mu_dtype=_float_type(mu_dtype)))
    return with_constants(
        base, rates.Constants(), weight_decay, mask, depth, schedule, steps, stacked
    )


@arguments.refuses_adams_arguments
@injection.keeps_static
def ctw_soap(
    *,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask = None,
    depth: int = DEFAULT_DEPTH,
    schedule: ScalarOrSchedule | None = None,
    steps: ArrayLike | None = None,
    stacked: Mask = None,
    widest: int | None = None,
    mu_dtype: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`ctw_adam` with a better direction for matrices, at more time and memory for each step.

    It runs Adam in the eigenbasis of each matrix's gradients, as SOAP does. A layer with more than
    two axes is folded into the squarest matrix that keeps their order. Vectors and scalars get
    Adam's direction.

    >>> tx, params = ctw_soap(steps=1000), {"kernel": jnp.ones((8, 4)), "bias": jnp.zeros(4)}
    >>> sorted(tx.init(params).rates)
    ['bias', 'kernel']

    Args:
      weight_decay: decoupled as in AdamW: a step shrinks the weights by this times the learning
        rate that was learned. It may be a function of the step.
      mask: where to decay: booleans in a prefix of the parameters, or a function that gives them.
      depth: how many past changes of sign make a coordinate's context, from 0 to 4.
      schedule: a function of the step that scales the steps. Its peak should be 1, as it is not a
        rate.
      steps: the length of the run, if it is known. The rates then stay high for longer, and come to
        rest at its end. Past it, they come back, as in a run of unknown length.
      stacked: which arrays hold layers along their first axis, given as `mask` is. In place of a
        boolean, `optax.contrib.MuonDimensionNumbers` names an array's matrix, and all its other
        axes then hold layers. By default the shapes tell. Each layer of a stack is rotated by
        itself.
      widest: the widest side, or block of a side, that is rotated as one. None means 512. A side
        that is wider than both this and 4,096, such as a vocabulary, is not rotated.
      mu_dtype: the type in which the first moment is stored, such as `jnp.bfloat16`.

    Returns:
      An optax `GradientTransformationExtraArgs`, whose state is a `RateFreeState`.
    """
    widest = matrices.WIDEST if widest is None else checks.whole_number("widest", widest, least=1)
    base = _Soap(*(functools.partial(f, widest=widest, stacked=stacked) for f in SOAP))
    base = base._replace(init=functools.partial(base.init, mu_dtype=_float_type(mu_dtype)))
    return with_constants(
        base, rates.Constants(), weight_decay, mask, depth, schedule, steps, stacked
    )


@arguments.refuses_adams_arguments
@injection.keeps_static
def rate_free(
    base: optax.GradientTransformation,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask = None,
    *,
    depth: int = DEFAULT_DEPTH,
    schedule: ScalarOrSchedule | None = None,
    steps: ArrayLike | None = None,
    stacked: Mask = None,
) -> optax.GradientTransformationExtraArgs:
    """Learns the rates for any optax transformation that gives a direction.

    This is `ctw_adam` with another direction in place of Adam's. The length and the sign of the
    base's updates do not matter, so `optax.scale_by_lion()` and `optax.lion(1.0)` both serve.
    The base sees each array's gradient divided by its typical size. So clip gradients before
    `rate_free`, and give weight decay and a schedule to `rate_free` and not to the base.

    >>> tx = rate_free(optax.contrib.muon(1.0), weight_decay=0.01)

    Args:
      base: the transformation. Its `update` gets the parameters and any further keywords.
      weight_decay: decoupled as in AdamW: a step shrinks the weights by this times the learning
        rate that the base would need. It may be a function of the step.
      mask: where to decay: booleans in a prefix of the parameters, or a function that gives them.
      depth: how many past changes of sign make a coordinate's context, from 0 to 4.
      schedule: a function of the step that scales the steps. Its peak should be 1, as it is not a
        rate.
      steps: the length of the run, if it is known. The rates then stay high for longer, and come to
        rest at its end. Past it, they come back, as in a run of unknown length.
      stacked: which arrays hold layers along their first axis, given as `mask` is. In place of a
        boolean, `optax.contrib.MuonDimensionNumbers` names an array's matrix, and all its other
        axes then hold layers. By default the shapes tell.

    Returns:
      An optax `GradientTransformationExtraArgs`, whose state is a `RateFreeState`.
    """
    if not (hasattr(base, "init") and hasattr(base, "update")):
        raise TypeError(
            f"base must be an optax transformation such as optax.lion(1.0), got {base!r}"
        )
    return with_constants(
        base, rates.Constants(), weight_decay, mask, depth, schedule, steps, stacked
    )


def with_constants(
    base: optax.GradientTransformation,
    constants: rates.Constants,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Mask = None,
    depth: Any = DEFAULT_DEPTH,
    schedule: ScalarOrSchedule | None = None,
    steps: ArrayLike | None = None,
    stacked: Mask = None,
) -> optax.GradientTransformationExtraArgs:
    """`rate_free` with other constants, which may be traced."""
    schedule = 1.0 if schedule is None else schedule
    arguments.check_scalar_or_schedule("weight_decay", weight_decay)
    arguments.check_scalar_or_schedule("schedule", schedule)
    arguments.check_peak(schedule)
    if steps is not None:
        checks.positive("steps", steps)
    if not is_traced(depth):
        depth = checks.whole_number("depth", depth)
        if depth > sign_tree.MAX_DEPTH:
            raise ValueError(f"depth must be at most {sign_tree.MAX_DEPTH}, got {depth}")
    kind = base.kind if isinstance(base, _Adam | _Soap) else "any"
    contexts = sign_tree.CONTEXTS if is_traced(depth) else 2**depth
    inner = optax.with_extra_args_support(base)

    def init(params: PyTree) -> RateFreeState:
        params = arguments.inexact(params)
        mean = jax.tree.map(lambda p: arguments.finite(arguments.widened(p)), params)
        history = jax.tree.map(
            lambda zeros: zeros + sign_tree.NO_HISTORY, arguments.zeros_from(params, jnp.uint8)
        )
        each = [Statistics.zeros(working_dtype(params)) for _ in jax.tree.leaves(params)]
        count, skipped = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        return RateFreeState(
            count, skipped, inner.init(mean), mean, history, paths.nested(mean, each)
        )

    def update(
        updates: PyTree, state: RateFreeState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, RateFreeState]:
        whole = arguments.trained(params, updates)
        params, grads = arguments.inexact(whole), arguments.inexact(updates, like=whole)
        _check_state(state, params)
        if not jax.tree.leaves(params):
            state = state._replace(count=counted(state.count, jnp.array(1)))
            return arguments.as_updates(params, whole, updates), state
        # A state may have been stored in a narrower type, as `optax.tree.map_params` can make it.
        here = jax.tree.map(arguments.widened, params)
        grads = optax.tree.cast_like(jax.tree.map(arguments.widened, grads), here)
        mean, history = (
            optax.tree.cast_like(state.mean, here),
            optax.tree.cast(state.history, "uint8"),
        )
        state = state._replace(mean=mean, history=history)
        counts, shapes, _ = zip(*layers.as_layers(here, stacked), strict=True)
        settings = rule.Settings(
            step=counted(state.count, jnp.array(1)),
            pace=jnp.asarray(arguments.value_at(schedule, state.count)),
            decays=_decays(weight_decay, mask, params, state.count),
            depth=depth,
            constants=constants,
            steps=jnp.asarray(0 if steps is None else steps),
            layers=jnp.maximum(jnp.asarray(counts), 1),
            widths=jnp.asarray([max(min(layers.folded(shape)), 1) for shape in shapes]),
        )
        settings = jax.tree.map(lambda x: jnp.asarray(x, working_dtype(here)), settings)
        prepared = step.prepare(params, grads, state, settings)
        direction, base_state = inner.update(prepared.scaled, state.base, here, **extra)
        state = state._replace(base=base_state)
        moves, state = step.finish(
            params, grads, prepared, direction, state, settings, contexts, kind
        )
        return arguments.as_updates(moves, whole, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _float_type(mu_dtype: Any) -> Any:
    if mu_dtype is not None and not jnp.issubdtype(mu_dtype, jnp.floating):
        raise TypeError(
            f"mu_dtype must be a type of floats, such as jnp.bfloat16, got {mu_dtype!r}"
        )
    return mu_dtype


def _check_state(state: RateFreeState, params: PyTree) -> None:
    found = [mean.shape for mean in jax.tree.leaves(state.mean)]
    wanted = [np.shape(leaf) + (2,) * jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params)]
    if found != wanted:
        raise ValueError(f"state was made for parameters of the shapes {found}, not {wanted}")


def _decays(
    weight_decay: ScalarOrSchedule, mask: Mask, params: PyTree, count: Array
) -> Array | None:
    """Each array's weight decay at this step, or None if there is never any."""
    if not arguments.has_decay(weight_decay):
        return None
    flags = jax.tree.leaves(arguments.flags(mask, params))
    if any(map(np.ndim, flags)):
        raise ValueError("mask must hold one boolean for each array, not an array of booleans")
    return jnp.where(jnp.asarray(flags, bool), arguments.value_at(weight_decay, count), 0)
