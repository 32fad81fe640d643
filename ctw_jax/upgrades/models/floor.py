"""Gives a floor to a state from before there was one.

Such a state has kept no account of its loss. So its bettor gets enough to serve it as it is, and
its baseline starts from a guess that counts as one row.
"""

from typing import Any

import numpy as np

from ctw_jax.models.layout import Layout
from ctw_jax.models.rule.floor import AMPLE
from ctw_jax.upgrades.models.slots import Arrays

# If the range was not kept, the endowment starts anew from the next few targets, and is smaller.
_AMPLE_ANEW = 10_000


def with_floor(layout: Layout, arrays: Arrays) -> Arrays:
    """Returns the `arrays` of today's parts, with their fresh floor replaced."""
    if not arrays["clock.rows"]:
        return arrays
    floor: dict[str, Any] = {"weight": 1, "rounds": 1, "wealth": AMPLE}
    if layout.target.classes:
        rows = arrays["terms.centres.rows"]
        floor["mean.value"] = rows / max(rows.sum(), 1)
    elif arrays["gauge.extent.wait"]:
        floor = {"wealth": _AMPLE_ANEW}
    else:
        level = "gauge.origin.reading" if layout.target.is_linear else "gauge.usual"
        floor |= {"ends": arrays["gauge.extent.ends"], "mean.value": arrays[level].sum()}
    floor["usual"] = floor.get("mean.value", 0)
    dtype = arrays["clock.rows"].dtype
    return arrays | {f"floor.{name}": np.asarray(own, dtype) for name, own in floor.items()}
