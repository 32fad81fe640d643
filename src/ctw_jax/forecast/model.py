"""The learner behind a forecast. It always works in float64."""

import warnings

import jax
import numpy as np
from jax import Array

import ctw_jax as cj
from ctw_jax._pytree import Frozen, static
from ctw_jax.forecast.design import SIDE_STATES, Problem
from ctw_jax.forecast.options import Options
from ctw_jax.potential import norm

_BLOCK = 2048  # rows are played in blocks of one length, so one program serves them all


class _PerUnitLength(Frozen):
    """A loss over the length of x. Every row then makes a full-sized coin, and as the weight
    depends on x alone, the best forecast for each x stays what it was."""

    loss: cj.losses.Loss = static()

    def __call__(self, params: Array, example: tuple[Array, Array]) -> Array:
        return self.loss(params, example) / norm(example[0])


def learner(options: Options) -> cj.Learner:
    """A forest on the first two features' gradients, plus KT per state of the side column."""
    quantizers = [cj.axis_quantizer(0), cj.axis_quantizer(1)]
    members = [cj.forest(options.depth, quantizers, max_grad_norm="auto")]
    if options.side is not None:
        members.append(cj.kt(cj.given(SIDE_STATES), max_grad_norm="auto"))
    return cj.addition(members)


@jax.enable_x64()
def start(options: Options, width: int) -> cj.State:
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
            warnings.simplefilter("ignore", cj.BadInputWarning)  # rows with no y are to be skipped
            result = cj.run(model, loss, None, (x, y), side=states, state=state, predictions=True)
        state = result.state
        outputs.append(result.predictions)
    return state, np.concatenate(outputs)[: len(problem.y)]


@jax.enable_x64()
def explain(options: Options, state: cj.State) -> cj.Explanation:
    """What the forest has found."""
    first = f"the feature of lag {options.lags[0]}" if options.lags else "the target's level"
    names = ["sign of the error", f"sign of the error times {first}"]
    return cj.explain(state.replace(memory=state.memory[0]), names)


def _block(column: np.ndarray, fill: float) -> np.ndarray:
    missing = [(0, _BLOCK - len(column))] + [(0, 0)] * (column.ndim - 1)
    return np.pad(column, missing, constant_values=fill)
