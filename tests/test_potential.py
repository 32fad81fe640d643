import itertools

import jax
import mpmath
import numpy as np

from ctw_jax.potential import log_kt_potential, scalar_kt_ratio

COUNTS = [0, 1, 2, 3, 7, 14, 15, 16, 17, 100, 1e4, 1e6, 2**24, 1e9, 1e12]
SHARES = [0, 1e-6, 1e-3, 0.1, 0.499, 0.501, 0.9, 0.999, 1]


def exact(t, x):
    t, x = mpmath.mpf(t), mpmath.mpf(x)
    return t * mpmath.log(2) + mpmath.log(mpmath.beta((t + x + 1) / 2, (t - x + 1) / 2) / mpmath.pi)


def grid(dtype, *more):
    t, share, *rest = np.array(list(itertools.product(COUNTS, SHARES, *more))).T
    return [np.asarray(values, dtype) for values in (t, t * share, *rest)]


def test_the_potential_matches_mpmath(dtype):
    with mpmath.workdps(50):
        t, x = grid(dtype)
        expected = [float(exact(a, b)) for a, b in zip(t.tolist(), x.tolist(), strict=True)]
    tolerance = 1e-5 if dtype == "float32" else 1e-12
    np.testing.assert_allclose(
        jax.jit(log_kt_potential)(t, x), expected, rtol=tolerance, atol=tolerance
    )


def test_the_ratio_matches_mpmath(dtype):
    t, x, rise = grid(dtype, [-1, -0.3, 0, 0.7, 1])
    with mpmath.workdps(50):
        expected = [
            float(mpmath.exp(exact(mpmath.mpf(a) + 1, mpmath.mpf(b) + c) - exact(a, b)))
            for a, b, c in zip(t.tolist(), x.tolist(), rise.tolist(), strict=True)
        ]
    tolerance = 1e-5 if dtype == "float32" else 1e-12
    np.testing.assert_allclose(jax.jit(scalar_kt_ratio)(t, x, rise), expected, rtol=tolerance)


def test_the_ratios_derivatives_match_mpmath(x64):
    def ratio(t, x, rise):
        return mpmath.exp(exact(t + 1, x + rise) - exact(t, x))

    points = [(0.5, 0.2, 0.7), (7.0, 3.0, -0.3), (1e4, 900.0, 0.5)]
    with mpmath.workdps(50):
        expected = [
            [float(mpmath.diff(ratio, point, order)) for order in np.eye(3, dtype=int).tolist()]
            for point in points
        ]
    found = jax.jit(jax.vmap(jax.grad(scalar_kt_ratio, (0, 1, 2))))(*np.transpose(points))
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-8)
