import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ctw_jax import losses

W, X = jnp.array([1.0, 2.0]), jnp.array([3.0, -0.5])  # they predict 2


@pytest.mark.parametrize(
    ("loss", "y", "value", "slope"),
    [
        (losses.absolute, 5.0, 3.0, -1.0),
        (losses.absolute, 2.0, 0.0, 1.0),
        (losses.squared, 5.0, 9.0, -6.0),
        (losses.pinball(0.9), 5.0, 2.7, -0.9),
        (losses.pinball(0.9), 0.0, 0.2, 0.1),
        (losses.logistic, 1, np.log1p(np.exp(-2)), -1 / (1 + np.exp(2))),
        (losses.logistic, 0, np.log1p(np.exp(2)), 1 / (1 + np.exp(-2))),
        (losses.logistic, -1, np.log1p(np.exp(2)), 1 / (1 + np.exp(-2))),
    ],
)
def test_value_and_gradient(loss, y, value, slope):
    found, grad = jax.value_and_grad(loss)(W, (X, y))
    np.testing.assert_allclose(found, value, rtol=1e-6)
    np.testing.assert_allclose(grad, slope * X, rtol=1e-6)


def test_a_quantile_lies_between_0_and_1():
    with pytest.raises(ValueError, match="quantile q"):
        losses.pinball(90)


@pytest.mark.parametrize("label", [2, np.inf, -2])
def test_the_logistic_loss_gives_nan_for_what_is_not_a_label(label):
    assert np.isnan(jax.grad(losses.logistic)(W, (X, label))).all()
