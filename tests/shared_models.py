"""The models whose programs the tests share. Each takes up to eight numbers, in float32.

Any other model costs seconds of compiling, so a test that needs one is slow.
"""

import jax
import numpy as np

import ctw_jax as cj
from ctw_jax._numerics.pytrees import by_dotted_path

from helpers import assert_same

LEVELS = np.array([0.05, 0.5, 0.95])
PLAIN = cj.regressor()
BANDED = cj.regressor(categorical=[0], quantiles=LEVELS)
BINARY = cj.classifier()
SEVERAL = cj.classifier(5)  # It has room for six classes.
COUNTS = cj.regressor(loss="poisson", quantiles=(0.05, 0.95), trees=4)


@jax.jit
def traced_update(state, x, weight):
    return BANDED.update(state, x, 1.0, sample_weight=weight)


def assert_only_counted(before, after):
    """The row was refused, and it taught nothing."""
    arrays = by_dotted_path(before)
    assert_same(by_dotted_path(after), arrays | {"counters.refused": np.int32(1)})
