"""Steps for 16-bit parameters, which would not move at all for less than half their spacing."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._xla.fusion import bits

_EXPONENT_BITS = np.uint32(0x7F800000)
_MIXERS = np.uint32(0x9E3779B9), np.uint32(0x85EBCA6B)  # These odd numbers scatter bits well.
_LEAST_SPACING = 1e-20  # A step divided by a smaller spacing could overflow.


def round_at_random(step: Array, here: Array, dtype: np.dtype, count: Array) -> Array:
    """`step` rounded up or down to whole spacings of `dtype`, so that it is right on average.

    `here` holds the parameters in float32. The randomness is a hash of the step and of `count`, so
    there is no key to carry and a run can be repeated exactly.
    """
    info = jnp.finfo(dtype)
    power_of_two = lax.bitcast_convert_type(bits(here) & _EXPONENT_BITS, jnp.float32)
    least, largest = max(float(info.smallest_subnormal), _LEAST_SPACING), float(info.max)
    spacing = jnp.maximum(float(info.eps) * power_of_two, least)
    mixed = (bits(step) + count.astype(jnp.uint32)) * _MIXERS[0]
    uniform = ((mixed ^ mixed >> 15) * _MIXERS[1] >> 16).astype(step.dtype) / 2**16
    step = jnp.floor(step / spacing + uniform) * spacing
    return jnp.clip(step, -largest - here, largest - here)
