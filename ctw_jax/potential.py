r"""The Krichevsky-Trofimov (KT) bet and potential.

After t coins whose sum has norm x, the potential is

    psi_t(x) = 2^t B((t + x + 1) / 2, (t - x + 1) / 2) / B(1/2, 1/2).

Here B is the beta function. The log-gammas in it grow as t log t and nearly cancel, so computing
them would lose all precision in a long run. Both the potential and the ratio by which it grows in
a round come from asymptotic series instead.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ctw_jax._numerics.derivatives import elementwise
from ctw_jax._numerics.flattening import norm
from ctw_jax._xla.logarithm import log

# The asymptotic series below are good to 1e-13 from this argument on.
_LARGE = 8
_TINY = 1e-15  # This keeps 0 / 0 out of a round in which the sum and the coin are both zero.
# These are the Bernoulli numbers, of which both series are made.
_BERNOULLI = {
    0: Fraction(1),
    2: Fraction(1, 6),
    4: Fraction(-1, 30),
    6: Fraction(1, 42),
    8: Fraction(-1, 30),
    10: Fraction(5, 66),
    12: Fraction(-691, 2730),
}
_STIRLING = [float(_BERNOULLI[k] / (k * (k - 1))) for k in range(2, 13, 2)]
# Row k holds 2 B_k((1 - p) / 2) / (k (k - 1) p), a Bernoulli polynomial, in powers of p^2.
_GAMMA_RATIO = [
    [
        float(-math.comb(k, j) * (2 - 2**j) * _BERNOULLI[j] / (2 ** (k - 1) * k * (k - 1)))
        for j in range(k - 1, -1, -2)
    ]
    for k in range(3, 12, 2)
]


def kt_bet(count: Array, total: Array) -> Array:
    """Returns the bet `[..., dim]` after `count` `[...]` coins that add up to `total`."""
    return total * (1 / (count + 1))[..., None]


def log_kt_potential(t: ArrayLike, x: ArrayLike) -> Array:
    """Returns log psi_t(x), for |x| < t + 1.

    Stirling's formula turns it into a divergence, a logarithm and three small corrections, none of
    which cancel.

    >>> round(float(jnp.exp(log_kt_potential(2.0, 2.0))), 5)  # two heads: 1 * 3/2
    1.5
    """
    t, x = jnp.asarray(t) * 1.0, jnp.abs(jnp.asarray(x) * 1.0)
    n, heads, tails = t + 1, (t + x + 1) / 2, (t - x + 1) / 2
    m = jnp.minimum(x / n, 0.5)
    divergence = jnp.where(
        m < 0.5,
        t / 2 * jnp.log1p(-m * m) + x / 2 * (jnp.log1p(m) - jnp.log1p(-m)),
        (t + x) / 2 * jnp.log(2 * heads / n) + (t - x) / 2 * jnp.log(2 * tails / n),
    )
    errors = _stirling_error(heads) + _stirling_error(tails) - _stirling_error(n)
    return divergence - jnp.log(n * math.pi / 2) / 2 + errors


def kt_ratio(count: Array, total: Array, coin: Array) -> Array:
    """Returns the factor `[...]` by which `coin` multiplies the potential. It lies in (0, 2)."""
    coin = jnp.broadcast_to(coin, total.shape)
    before, after = norm(total), norm(total + coin)
    # This is after - before, in a form that does not cancel.
    rise = jnp.sum((2 * total + coin) * coin, axis=-1) / jnp.maximum(before + after, _TINY)
    return scalar_kt_ratio(count, jnp.minimum(before, count), jnp.clip(rise, -1, 1))


@elementwise
def scalar_kt_ratio(t: Array, x: Array, rise: Array) -> Array:
    """Returns psi_{t+1}(x + rise) / psi_t(x), for 0 <= x <= t and |rise| <= 1."""
    mean = (t + 1) / 2
    log_heads, heads = _gamma_ratio((t + x + 1) / 2, (1 + rise) / 2, mean)
    log_tails, tails = _gamma_ratio((t - x + 1) / 2, (1 - rise) / 2, mean)
    return jnp.exp(log_heads + log_tails) * heads * tails


def _gamma_ratio(z: Array, p: Array, unit: Array) -> tuple[Array, Array]:
    """Returns a and b such that exp(a) b = Gamma(z + p) / (Gamma(z) unit^p).

    It needs z >= 1/2 and 0 <= p <= 1. The ratio comes from Fields's asymptotic series about the
    midpoint w. A small z is first moved up by Gamma(z + 1) = z Gamma(z), which gives b.
    """
    small = jnp.minimum(z, _LARGE)
    above = math.prod([small + i for i in range(1, _LARGE)], start=small)
    below = math.prod([small + p + i for i in range(1, _LARGE)], start=small + p)
    w = jnp.where(z < _LARGE, z + _LARGE, z) + (p - 1) / 2
    inverse_square = 1 / (w * w)
    series = _polynomial([_polynomial(row, p * p) for row in _GAMMA_RATIO], inverse_square)
    return p * (log(w / unit) + series * inverse_square), (jnp.where(z < _LARGE, above / below, 1))


def _stirling_error(z: Array) -> Array:
    """Returns log Gamma(z) less Stirling's approximation of it."""
    small = jnp.minimum(z, _LARGE)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(z < _LARGE, direct, _polynomial(_STIRLING, 1 / (z * z)) / z)


def _polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Evaluates a polynomial by Horner's rule. The coefficients start with the constant term."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value
