import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ctw_jax._xla.logarithm import log


@pytest.mark.usefixtures("x64")
def test_the_vectorized_log_is_a_log():
    x = np.r_[np.geomspace(1e-307, 1e307, 10_001), 1 + np.linspace(-1e-9, 1e-9, 11)]
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert jax.jit(log)(np.inf) > 700


@pytest.mark.usefixtures("x64")
def test_its_second_derivative_holds_through_a_scan():
    def hessian(log):
        def last(c):
            return jax.lax.scan(lambda x, _: (jnp.sin(x) * log(x + c + 1), None), c, length=3)[0]

        return jax.jit(jax.hessian(last))(0.5)

    np.testing.assert_allclose(hessian(log), hessian(jnp.log), rtol=1e-12)
