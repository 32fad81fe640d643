"""Gives a state from before there were such counts the weight of each kind of its rows.

Without them, it would take its next sorted batch for all that it has ever seen.
"""

import numpy as np

from ctw_jax.models.layout import Layout
from ctw_jax.upgrades.models.slots import Arrays


def with_counts(layout: Layout, arrays: Arrays) -> Arrays:
    """Returns the `arrays` of today's parts. A regressor has not counted its zeros, so half are."""
    rows, shares = arrays["clock.rows"], np.full(1, 0.5)
    if layout.target.classes:
        shares = arrays["floor.mean.value"][-layout.room.target.outputs :]
    sorting = {"counts": rows * np.stack([shares, 1 - shares]), "expected": shares}
    return arrays | {f"sorting.{name}": own.astype(rows.dtype) for name, own in sorting.items()}
