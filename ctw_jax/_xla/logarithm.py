"""A logarithm that is quick inside a compiled loop."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_MANTISSA_BITS, _BIAS = 52, 1023  # A float64 stores its exponent plus the bias above its mantissa.
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # This is the bit pattern of sqrt(1/2) in float64.
_LARGEST = 1e307  # The inverse of a larger number's power of two could be subnormal.
_LAST_POWER = 21  # The series is then exact to the last bit, as |s| is at most 0.172.


@jax.custom_jvp
def log(x: Array) -> Array:
    """The natural logarithm of positive numbers that are not subnormal, up to 1e307.

    On a CPU, XLA calls a library for the logarithm of a float64, and the loop around such a call
    cannot use vector instructions. Other devices get their own, as a TPU rejects the cast to bits.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return lax.platform_dependent(jnp.minimum(x, _LARGEST), cpu=_by_series, default=jnp.log)


def _by_series(x: Array) -> Array:
    """Splits x into a power of two and a mantissa m within a factor of sqrt(2) of 1.

    Then log m is the series 2 (s + s^3 / 3 + s^5 / 5 + ...) in s = (m - 1) / (m + 1).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    # The mantissa is a product with x, and not x's own bits, which would have no derivative. For a
    # second derivative through a scan, JAX before 0.12 differentiates this body and not the rule.
    mantissa = x * lax.bitcast_convert_type((_BIAS - exponent) << _MANTISSA_BITS, jnp.float64)
    s, powers = (mantissa - 1) / (mantissa + 1), range(_LAST_POWER, 0, -2)
    series = functools.reduce(lambda sum_, k: sum_ * (s * s) + 2 / k, powers, 0 * s)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


log.defjvps(lambda tangent, _, x: tangent / x)
