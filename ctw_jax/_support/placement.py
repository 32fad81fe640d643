"""Where the estimators and the forecasts compute, whatever JAX's own defaults are."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Computes in float64 on the CPU. A loop over single rows is slow on any other device."""
    with jax.enable_x64(), jax.default_device(_cpu()):
        yield


@functools.cache
def _cpu() -> Any:
    """The first CPU device, or None for the default one if `JAX_PLATFORMS` leaves out the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
