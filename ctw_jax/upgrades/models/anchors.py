"""Hides the values of single rows that a state kept before version 4, and changes no prediction.

A cut's anchors must stay where they are. But they are put in order, which mixes their two rows.
"""

from typing import Any

import jax
import numpy as np

from ctw_jax.learners.units import FIRST
from ctw_jax.models.rule.brackets import Bracket
from ctw_jax.models.rule.splits import Node
from ctw_jax.upgrades.models.slots import Arrays

_SPLITS = "terms.trees.splits.table"
_moved = jax.jit(Bracket.moved_to)


def hidden(arrays: Arrays) -> Arrays:
    """Returns the `arrays` with brackets in the place of those values."""
    arrays, units = dict(arrays), arrays["columns.units.size"]
    for path in ("columns.origin", "gauge.origin"):
        for end in {f"{path}.low", f"{path}.high"} & arrays.keys():
            arrays[end] = np.where(arrays[f"{path}.seen"] < FIRST, arrays[end], 0)

    if _SPLITS in arrays:  # Version 1 had no last row, and other trees.
        last = _around(arrays.pop("columns.last"), units)
        arrays |= {"columns.last.low": last.low, "columns.last.high": last.high}
        arrays[_SPLITS] = np.array(arrays[_SPLITS])
        nodes = Node.of(arrays[_SPLITS])
        places = np.minimum(nodes.columns.astype(int), len(units))
        bracket = _around(nodes.first, np.append(units, units.dtype.type(0))[places])
        anchors = np.sort([nodes.first, nodes.second], axis=0)
        has_cut = nodes.first != nodes.second
        nodes.first[:], nodes.second[:] = np.where(has_cut, anchors, [bracket.high, bracket.low])
    return arrays


def _around(values: Any, units: np.ndarray) -> Bracket:
    """It moves twice, or all the waiting candidates would get rough cuts at once."""
    with jax.enable_x64(values.dtype == np.float64):
        coarse = _moved(Bracket(0, 0), values, units)
        return jax.device_get(_moved(coarse, values, units))
