"""Converts the states of the first layout, which commit b6a826e wrote.

That layout had another rule, and its trees cannot be turned into today's. So its line and its trees
are kept as they were, and only predict. The present rule learns what they leave. It takes over what
both rules have: the origins and the units, the covariance, the line's rate, and the carry.

The numbers here are those of that release, and must not follow the present rule's.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ctw_jax._numerics.flattening import root
from ctw_jax.learners.units import Units
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule import row
from ctw_jax.models.rule.columns import Origin
from ctw_jax.models.rule.row import Parts
from ctw_jax.models.rule.terms.inherited import Inherited

_BLOCK = 16
_AGE = 300  # The new parts start as if they had had this many rows: quick to learn, but no spike.


def checked(layout: Layout, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the four arrays of a state of the first layout, or raises if they do not fit."""
    if layout.categorical or layout.quantiles:
        raise ValueError(
            f"the state has no labels and no quantiles, so it is not of {layout.spell()}"
        )
    nodes = layout.target.outputs, layout.trees, 2 << layout.depth
    wanted = {
        "splits": (*nodes, layout.features + 2),
        "nodes": (*nodes, layout.features + 3),
        "packed": (sum(map(math.prod, _slots(layout).values())),),
        "counters": (2,),
    }
    for name, shape in wanted.items():
        if (found := np.shape(arrays.get(name, ())))[-len(shape) :] != shape:
            raise ValueError(
                f"the stored {name} has the shape {found}, but {layout.spell()} on "
                f"{layout.features} features had {shape}"
            )
    return {name: arrays[name] for name in wanted}


def upgraded(
    layout: Layout, splits: Array, nodes: Array, packed: Array, counters: Array
) -> tuple[Parts, Array, Array]:
    """Returns the parts, the names and the counters of the state that goes on from an old one."""
    slots = _slots(layout)
    pieces = jnp.split(packed, np.cumsum(list(map(math.prod, slots.values())))[:-1])
    old = {name: piece.reshape(slots[name]) for name, piece in zip(slots, pieces, strict=True)}

    def origin(name: str) -> Origin:
        seen, *rest = (old[f"{name} {field}"] for field in ("seen", "reading", "low", "high"))
        return Origin(seen.astype(np.int32), *rest)

    def units(name: str) -> Units:
        return Units(
            old[f"{name} seen"].astype(np.int32), old[f"{name} size"], old[f"{name} least"]
        )

    new, mean = row.start(layout, jnp.uint32(0), packed.dtype), old["mean"]
    terms, line = dict(new.terms), new.terms["line"]
    terms["line"] = line.replace(
        covariance=line.covariance.replace(units=old["scales"], blocks=old["blocks"]),
        rate=line.rate.at[: len(old["rate"])].set(old["rate"]),
    )
    terms["inherited"] = Inherited(
        mean, units("unit").known, old["weights"], old["wealth"], splits, nodes
    )
    if "centres" in terms:
        terms["centres"] = terms["centres"].replace(weight=jnp.zeros((), packed.dtype))
    parts = new.replace(
        clock=new.clock.replace(rows=jnp.minimum(old["rows"], _AGE)),
        columns=new.columns.replace(origin=origin("origin"), mean=mean, units=units("unit")),
        terms=terms,
        carry=new.carry.replace(
            error=old["carry error"],
            target=old["carry target"],
            weights=jnp.pad(old["carry weights"], (0, 1)),
            products=jnp.pad(old["carry moments"], (0, 1)),
        ),
        sample=_made_up_rows(new.sample, mean, old["scales"], old["blocks"]),
    )
    if new.gauge is not None:
        # It is not known whether a target was negative, and the old predictions could be.
        fence = new.gauge.fence.replace(errors=units("error"), last=old["carry target"][0])
        gauge = new.gauge.replace(origin=origin("target"), fence=fence, signed=jnp.array(True))
        parts = parts.replace(gauge=gauge)
    return parts, jnp.zeros(layout.features, packed.dtype), jnp.pad(counters, (0, 1))


def _made_up_rows(table: Array, mean: Array, scales: Array, blocks: Array) -> Array:
    """The first layout kept no rows, so `explain` starts with normal draws in their place."""
    deviations = scales * root(jnp.diagonal(blocks, axis1=1, axis2=2).ravel()[: len(mean)])
    count = min(_AGE, len(table) - 1)
    draws = np.random.default_rng(0).normal(size=(count, len(mean))).astype(table.dtype)
    rows = jnp.column_stack([jnp.ones(count, table.dtype), mean + deviations * draws])
    return table.at[1 : 1 + count].set(rows)


def _slots(layout: Layout) -> dict[str, tuple[int, ...]]:
    """The shapes of what the first layout's `packed` holds, in its order."""
    outputs, trees, features = layout.target.outputs, layout.trees, layout.features
    blocks = -(-features // _BLOCK)
    width = -(-features // blocks)
    return {
        "rows": (),
        "origin seen": (features,),
        "origin reading": (2, features),
        "origin low": (features,),
        "origin high": (features,),
        "mean": (features,),
        "unit seen": (features,),
        "unit size": (features,),
        "unit least": (features,),
        "target seen": (),
        "target reading": (2,),
        "target low": (),
        "target high": (),
        "error seen": (),
        "error size": (),
        "error least": (),
        "scales": (features,),
        "blocks": (blocks, width, width),
        "weights": (outputs, features + 1),
        "rate": (outputs,),
        "rate sums": (outputs, features + 1),
        "rate squares": (outputs,),
        "carry error": (outputs,),
        "carry target": (outputs,),
        "carry weights": (2,),
        "carry moments": (2, 2),
        "dice": (outputs, trees, features),
        "wealth": (outputs, trees),
    }
