"""Opens the arrays of a model's state, of whichever version they are."""

import dataclasses
import re

import jax
import numpy as np

from ctw_jax._numerics.pytrees import by_dotted_path, with_leaves
from ctw_jax.models import growth
from ctw_jax.models.layout import Layout
from ctw_jax.models.rule.parts import VERSION, Parts
from ctw_jax.models.running import programs
from ctw_jax.upgrades.models import anchors, first_layout, floor, padding, sample, slots
from ctw_jax.upgrades.models.inherited import Inherited
from ctw_jax.upgrades.models.slots import Arrays
from ctw_jax.upgrades.models.sorting import with_counts

_SIGNED = re.compile(r"^signature\.\w+")


def parts(layout: Layout, stored: Arrays) -> Parts:
    """Returns the parts that go on from the `stored` arrays, which may be those of a batch.

    Raises:
      ValueError: if they are another model's, or a later release's.
    """
    stored = {_SIGNED.sub("signature", path): array for path, array in stored.items()}
    if "packed" in stored:
        stored = _from_vector(layout, jax.device_get(stored))
    if "version" not in stored:
        raise ValueError(
            f"a model's state has an array named version, but these are {list(stored)}"
        )
    if (version := int(np.max(stored["version"]))) > VERSION:
        raise ValueError(f"the state has the layout {version}; upgrade ctw_jax to open it")
    if np.any(np.asarray(stored["signature"]) != layout.signature):
        raise ValueError(
            f"the state is of another model than {layout.spell()} on {layout.features} features"
        )
    is_narrowed = np.max(stored["bits"]) > 8 * stored["clock.rows"].dtype.itemsize
    if is_narrowed and not jax.config.values["jax_enable_x64"]:
        raise ValueError("the state was in float64, so read it under jax.enable_x64()")
    return _completed(layout, stored)


def _from_vector(layout: Layout, stored: Arrays) -> Arrays:
    """Converts a state of a version before 4, or a batch of them."""
    if stored["packed"].ndim > 1:
        members = [
            _from_vector(layout, {name: array[k] for name, array in stored.items()})
            for k in range(len(stored["packed"]))
        ]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *members)
    reader = slots if "sample" in stored else first_layout
    arrays = anchors.hidden(sample.summarized(layout, reader.named(layout, stored)))
    fresh = growth.fresh(layout, stored["packed"].dtype)
    arrays = floor.with_floor(layout, padding.padded(layout, arrays, fresh))
    return with_counts(layout, arrays)


def _completed(layout: Layout, stored: Arrays) -> Parts:
    """Starts empty whatever the model has gained since the arrays were stored."""
    dtype, batch = stored["clock.rows"].dtype, np.shape(stored["version"])
    like = programs.shapes(layout.room, dtype)
    inherited = {
        field.name: f"terms.inherited.{field.name}" for field in dataclasses.fields(Inherited)
    }
    if stored.keys() >= set(inherited.values()):
        term = Inherited(**{name: stored[path] for name, path in inherited.items()})
        like = like.replace(terms=like.terms | {"inherited": term})

    likes = by_dotted_path(like)
    if unknown := stored.keys() - likes.keys():
        raise ValueError(
            f"the state has {min(unknown)}, which {layout.spell()} has not; it is of another "
            "model, or of a later release of ctw_jax"
        )
    for path in stored.keys() - inherited.values():
        if (found := np.shape(stored[path])) != (wanted := batch + likes[path].shape):
            raise ValueError(f"the stored {path} has the shape {found}, not {wanted}")
    if missing := likes.keys() - stored.keys():
        fresh = growth.fresh(layout, dtype)
        stored = stored | {
            path: np.tile(fresh[path], batch + (1,) * fresh[path].ndim) for path in missing
        }
    return with_leaves(like, stored)
