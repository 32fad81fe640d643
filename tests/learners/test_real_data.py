"""The public learners on the paper's data. test_cli.py checks the whole grid of one set."""

import numpy as np
import pytest

import ctw_jax as cj

from helpers import benchmark, slow_but_for

pytestmark = pytest.mark.long_loop
QUANTIZER, WEALTH = cj.axis_quantizer(2), 1e-5
EACH_AXIS = [cj.kt(cj.markov(3, cj.axis_quantizer(i)), WEALTH) for i in range(7)]
CELLS = {
    "published kt 2 11": cj.kt(cj.markov(11, QUANTIZER), WEALTH),
    "exact ctw 2 3": cj.ctw(3, QUANTIZER, WEALTH),
    "exact ctw_mixture 11": cj.forest(11, init_wealth=WEALTH),
    "exact ctw_addition 5": cj.forest(5, combine="addition", init_wealth=WEALTH),
    "exact kt_mixture 3": cj.mixture(EACH_AXIS, init_wealth=WEALTH),
    "exact kt_addition 3": cj.addition(EACH_AXIS),
}


@pytest.mark.parametrize("name", ["metro", benchmark("beijing")])
@pytest.mark.parametrize("cell", slow_but_for(CELLS, "exact ctw 2 3"))
def test_cumulative_losses(data_dir, reference, dtype, name, cell):
    source, *keys = cell.split()
    expected = reference[source][name]
    for key in keys:
        expected = expected[key]
    data = getattr(cj.datasets, name)(data_dir, download=False)
    losses = cj.run(CELLS[cell], cj.losses.absolute, np.zeros(7), data).losses
    # Rounding flips errors' signs, and with 2,048 states and no weighting one flip goes far.
    rounding = 2e-2 if cell == "published kt 2 11" else 1e-2
    assert float(losses.sum()) == pytest.approx(
        expected, rel=rounding if dtype == "float32" else 1e-6
    )
