"""The learner behind a forecast. It always works in float64."""

import warnings

import jax
import numpy as np
from jax import Array

import ctw_jax as cj
from ctw_jax._numerics.flattening import norm
from ctw_jax._numerics.pytrees import Frozen, static
from ctw_jax.forecast.design import SIDE_STATES, Problem
from ctw_jax.forecast.options import Options
from ctw_jax.learners.members import addend

_BLOCK = 2048  # Rows are played in blocks of this length, so that one program serves them all.


class _PerUnitLength(Frozen):
    """A loss divided by the norm of the features x.

    Every row then gives a coin of full size. The divisor depends on x alone, so the best forecast
    for each x stays what it was.
    """

    loss: cj.losses.Loss = static()

    def __call__(self, params: Array, example: tuple[Array, Array]) -> Array:
        return self.loss(params, example) / norm(example[0])


def learner(options: Options) -> cj.Learner:
    """Makes a forest on the signs of the first two features' gradients.

    With a side column, it adds a KT bettor that has a state for each of that column's values.
    """
    quantizers = [cj.axis_quantizer(0), cj.axis_quantizer(1)]
    members = [cj.forest(options.depth, quantizers, max_grad_norm="auto")]
    if options.side is not None:
        members.append(cj.kt(cj.given(SIDE_STATES), max_grad_norm="auto"))
    return cj.addition(members)


@jax.enable_x64()
def start(options: Options, width: int) -> cj.State:
    """Returns the state before the first row, for `width` features."""
    return learner(options).init(np.zeros(width))


@jax.enable_x64()
def play(options: Options, state: cj.State, problem: Problem) -> tuple[cj.State, np.ndarray]:
    """Learns from the rows in order. Returns the next state, and its output before each row."""
    model, loss, outputs = learner(options), _PerUnitLength(options.loss_function()), []
    for first in range(0, len(problem.y), _BLOCK):
        x, y, states = (
            None if column is None else _block(column[first : first + _BLOCK], fill)
            for column, fill in ((problem.x, 1), (problem.y, np.nan), (problem.states, 0))
        )
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", cj.BadInputWarning
            )  # A row with no y is meant to be skipped.
            result = cj.run(model, loss, None, (x, y), side=states, state=state, predictions=True)
        state = result.state
        outputs.append(result.predictions)
    return state, np.concatenate(outputs)[: len(problem.y)]


@jax.enable_x64()
def explain(options: Options, state: cj.State) -> cj.Explanation:
    """Says what the forest has found."""
    first = f"the feature of lag {options.lags[0]}" if options.lags else "the target's level"
    names = ["sign of the error", f"sign of the error times {first}"]
    return cj.explain(addend(learner(options), state, 0), names)


def _block(column: np.ndarray, fill: float) -> np.ndarray:
    """Pads a column to the length of a block."""
    missing = [(0, _BLOCK - len(column))] + [(0, 0)] * (column.ndim - 1)
    return np.pad(column, missing, constant_values=fill)
