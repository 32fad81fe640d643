"""The descriptions of quantizers by which `load` tells whether a state was learned with another."""

import re
import zlib
from typing import Any

import numpy as np

from ctw_jax._numerics.pytrees import is_traced

_BEARING = re.compile(r" \(bearing (\S+)\)")
_CHECKSUM_AND_BEARING = re.compile(rf"\w+{_BEARING.pattern}")
_ROUNDING = 1e-5  # Bearings that are this close differ only by the rounding of the directions.


def recorded(name: str, values: Any) -> str | None:
    """Names an array by a checksum, which is the same in either precision. None if it is traced."""
    if is_traced(values):
        return None
    return f"{name} {zlib.crc32(np.asarray(values, '<f4').tobytes()):08x}"


def recorded_directions(name: str, directions: Any) -> str | None:
    """Adds their bearing, which is their share along a fixed direction.

    The last bits of `random_quantizers` depend on the processor and on the version of jax. That
    changes the checksum, and hardly moves the bearing.
    """
    if is_traced(directions):
        return None
    flat = np.asarray(directions, float).ravel()
    bearing = flat @ np.cos(np.arange(len(flat))) / (np.linalg.norm(flat) or 1)
    return f"{recorded(name, directions)} (bearing {bearing:.7f})"


def are_alike(first: str, second: str) -> bool:
    """Whether two records have the same checksums, or else differ only by rounding."""
    if _BEARING.sub("", first) == _BEARING.sub("", second):
        return True
    if _CHECKSUM_AND_BEARING.sub("", first) != _CHECKSUM_AND_BEARING.sub("", second):
        return False
    bearings = zip(_BEARING.findall(first), _BEARING.findall(second), strict=True)
    return all(abs(float(one) - float(other)) < _ROUNDING for one, other in bearings)
