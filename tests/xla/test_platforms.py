"""What is done for a CPU's sake stays out of the programs for other devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, python, regression


def exported(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_cpu_casts_the_bits_of_a_float64(platform):
    def losses(data):
        return cj.run(cj.ctw(2, AXIS), cj.losses.absolute, jnp.zeros(3), data).losses

    assert ("bitcast_convert" in exported(losses, platform, regression())) == (platform == "cpu")


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_cpu_solves_one_matrix_at_a_time(platform):
    tx, params = cj.ctw_soap(), [np.ones((6, 6), np.float32)] * 3
    program = exported(lambda p: tx.update(p, tx.init(p), p)[0], platform, params)
    solved = re.findall(r"custom_call @(?:\w*syev\w*|Eigh)\(.* : \(tensor<(\w+)>", program)
    assert solved
    assert {shape == "6x6xf32" for shape in solved} == {platform == "cpu"}


ON_ANOTHER_DEVICE = """
import jax, numpy as np, pandas as pd
jax.config.update("jax_num_cpu_devices", 2)
first, other = jax.devices()
jax.config.update("jax_default_device", other)

from ctw_jax.estimators import CTWRegressor
from ctw_jax.forecast import Forecaster

used, compile_and_load = set(), jax._src.compiler.compile_or_get_cached

def noted(backend, computation, devices, *arguments, **keywords):
    used.update(devices.flat)
    return compile_and_load(backend, computation, devices, *arguments, **keywords)

jax._src.compiler.compile_or_get_cached = noted
X = np.random.default_rng(0).normal(size=(50, 2))
CTWRegressor(trees=1, depth=1, max_iter=1).fit(X, X[:, 0]).partial_fit(X[:1], [0]).predict(X)
forecaster = Forecaster("y")
forecaster.update(pd.DataFrame({"y": X[:, 0]}))
forecaster.forecast(2)
print(used == {first})
"""


@pytest.mark.slow
def test_estimators_and_forecasts_ignore_the_default_device():
    """A second CPU device stands in for a GPU."""
    assert python("-c", ON_ANOTHER_DEVICE).strip() == "True"
