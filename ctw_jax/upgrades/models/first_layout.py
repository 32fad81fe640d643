"""Names the arrays of version 1.

That version had another rule, and its trees cannot be turned into today's. So its line and its
trees are kept as they were, and only predict. The present rule learns what they leave. It takes
over what both rules have: the origins and the units, the covariance, the line's rate, and the
autoregression.

The numbers here are those of that version, and must not follow the present rule's.
"""

import numpy as np

from ctw_jax.models.layout import Layout
from ctw_jax.upgrades.models import slots
from ctw_jax.upgrades.models.slots import Arrays, Shapes

_AGE = 300  # The new parts start as if they had had this many rows: quick to learn, but no spike.
_FIRST = 3  # A unit was known after so many values.
_DROPPED = "rate sums", "rate squares", "dice"


def named(layout: Layout, stored: Arrays) -> Arrays:
    """Returns the arrays by their present paths."""
    _check(layout, stored)
    arrays = slots.cut(layout, stored["packed"], _slots(layout))
    arrays["counters.skipped"], arrays["counters.refused"] = stored["counters"]
    arrays["clock.rows"] = np.minimum(arrays["clock.rows"], _AGE)
    arrays["sample.table"] = _made_up_rows(arrays)

    is_known = arrays["columns.units.seen"] >= _FIRST
    arrays["terms.inherited.units"] = np.where(is_known, arrays["columns.units.size"], 0)
    arrays["terms.inherited.mean"] = arrays["columns.mean"]
    arrays["terms.inherited.splits"] = stored["splits"]
    arrays["terms.inherited.nodes"] = stored["nodes"]

    dropped = set(_DROPPED)
    if layout.target.classes:
        arrays["terms.centres.weight"] = np.zeros(())
        dropped |= {path for path in arrays if path.startswith("gauge.")}
    else:
        # It is not known whether a target was negative, and the old predictions could be.
        arrays["gauge.signed"] = np.True_
        arrays["gauge.fence.last"] = arrays["autoregression.target"][0]
    kept = {path: array for path, array in arrays.items() if path not in dropped}
    return slots.with_counts(layout, kept)


def _check(layout: Layout, stored: Arrays) -> None:
    if layout.categorical or layout.quantiles:
        raise ValueError(
            f"the state has no categories and no quantiles, so it is not of {layout.spell()}"
        )
    nodes = layout.target.outputs, layout.trees, 2 << layout.depth
    wanted = {
        "splits": (*nodes, layout.features + 2),
        "nodes": (*nodes, layout.features + 3),
        "counters": (2,),
    }
    for name, shape in wanted.items():
        if (found := np.shape(stored.get(name, ()))) != shape:
            raise ValueError(
                f"the stored {name} has the shape {found}, but {layout.spell()} on "
                f"{layout.features} features had {shape}"
            )


def _made_up_rows(arrays: Arrays) -> np.ndarray:
    """Version 1 kept no rows, so `explain` starts with normal draws in their place."""
    mean, units = arrays["columns.mean"], arrays["terms.line.covariance.units"]
    variances = np.diagonal(arrays["terms.line.covariance.blocks"], axis1=1, axis2=2).ravel()
    draws = np.random.default_rng(0).normal(size=(_AGE, len(mean)))
    rows = mean + units * np.sqrt(np.maximum(variances[: len(mean)], 0)) * draws
    return np.pad(np.column_stack([np.ones(_AGE), rows]), [(1, 0), (0, 0)])


def _slots(layout: Layout) -> Shapes:
    """The shapes of what the vector held, in its order."""
    outputs, trees, features = layout.target.outputs, layout.trees, layout.features
    return {
        "clock.rows": (),
        **slots.origin("columns.origin", (features,)),
        "columns.mean": (features,),
        **slots.units("columns.units", (features,)),
        **slots.origin("gauge.origin", ()),
        **slots.units("gauge.fence.errors", ()),
        "terms.line.covariance.units": (features,),
        "terms.line.covariance.blocks": slots.blocks(features),
        "terms.inherited.weights": (outputs, features + 1),
        "terms.line.rate": (outputs,),
        "rate sums": (outputs, features + 1),
        "rate squares": (outputs,),
        "autoregression.error": (outputs,),
        "autoregression.target": (outputs,),
        "autoregression.weights": (2,),
        "autoregression.products": (2, 2),
        "dice": (outputs, trees, features),
        "terms.inherited.wealth": (outputs, trees),
    }
