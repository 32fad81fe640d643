import jax.numpy as jnp
import numpy as np
import pytest

from ctw_jax._numerics.logarithm import log


@pytest.mark.usefixtures("x64")
def test_the_vectorized_log_is_a_log():
    x = np.r_[np.geomspace(1e-300, 1e300, 10_001), 1 + np.linspace(-1e-9, 1e-9, 11)]
    np.testing.assert_allclose(log(jnp.asarray(x)), np.log(x), rtol=1e-15)
