"""Remembers the names of a frame's columns in a state, to refuse a frame that has moved them."""

import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from ctw_jax._numerics.hashing import EXACT
from ctw_jax._numerics.pytrees import is_traced
from ctw_jax.models.running import readings
from ctw_jax.models.state import ModelState


def checked(state: ModelState, given: Any) -> ModelState:
    """Returns a state that knows the names of the features `given`, if they have any.

    It raises if a known name is in another place. A new name is no error, as a column may have been
    renamed.
    """
    names = [] if isinstance(given, np.ndarray) else readings.column_names(given)
    if not names or is_traced(state.packed()):
        return state
    hashes = np.array([1 + zlib.crc32(repr(str(name)).encode()) % (EXACT - 1) for name in names])
    stored = state.packed().read("names")
    known = stored[: len(hashes)]
    if np.array_equal(hashes, known):
        return state
    if (moved := np.flatnonzero((hashes != known) & np.isin(hashes, known))).size:
        place = moved[0]
        raise ValueError(
            f"column {names[place]!r} is in place {place}, but it was in place "
            f"{np.argmax(known == hashes[place])} when the state last learned; put the columns "
            "back in that order"
        )
    renamed = np.append(hashes, stored[len(hashes) :]).astype(stored.dtype)
    return ModelState(state.layout, state.parts().replace(names=jnp.asarray(renamed)))
