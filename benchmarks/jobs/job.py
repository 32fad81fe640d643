"""What a training job is, and how one is run and scored."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from jax import Array

PyTree = Any
Factory = Callable[[Any], optax.GradientTransformation]


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A model, its data and its score. The seed draws the start and the batches, not the problem.

    Attributes:
      start: makes the first parameters from a random key.
      batches: makes every step's batch from a NumPy generator, stacked along the first axis.
      loss: the loss of the parameters on one batch.
      final: scores the last parameters. With None, the score is the mean online loss.
      rate: where the search for a peer's best learning rate starts.
      squared: whether the score is a squared error, which is compared as its root.
      stream: whether the rows come in time order, which makes SGD a peer as well as Adam.
      wrap: makes the optimizer of the whole model from the one that is measured.
    """

    start: Callable[[Array], PyTree]
    batches: Callable[[np.random.Generator], PyTree]
    loss: Callable[[PyTree, PyTree], Array]
    final: Callable[[PyTree], Array] | None
    rate: float
    squared: bool = False
    stream: bool = False
    wrap: Callable = lambda optimizer, params: optimizer

    @functools.cache  # noqa: B019 (jobs live as long as the process)
    def inputs(self, seed: int) -> tuple[PyTree, PyTree]:
        batches = jax.device_put(self.batches(np.random.default_rng(seed)))
        return jax.jit(self.start)(jax.random.key(seed)), batches

    @property
    def steps(self) -> int:
        return len(jax.tree.leaves(self.inputs(0)[1])[0])

    def lengthened(self, factor: float) -> "Job":
        """The job with `factor` times the steps, on fresh batches."""

        def batches(rng: np.random.Generator) -> PyTree:
            runs = [self.batches(rng) for _ in range(math.ceil(factor))]
            return jax.tree.map(lambda *x: np.concatenate(x)[: round(factor * len(x[0]))], *runs)

        return dataclasses.replace(self, batches=batches)

    def scorer(self, make: Factory) -> Callable[[Any, int], float]:
        """A function from a setting and a seed to the score of the optimizer `make(setting)`.

        The setting is traced, so a search over rates compiles only once.
        """

        @jax.jit
        def train(setting: Any, params: PyTree, batches: PyTree) -> Array:
            optimizer = self.wrap(make(setting), params)
            carry = params, optimizer.init(params)
            (params, state), losses = jax.lax.scan(descend(self.loss, optimizer), carry, batches)
            if self.final is None:
                return losses.mean()
            return self.final(served(params, state))

        def score(setting: Any, seed: int) -> float:
            value = float(train(setting, *self.inputs(seed)))
            return value ** (0.5 if self.squared else 1) if np.isfinite(value) else np.inf

        return score

    def recorder(self, make: Factory, marks: int) -> Callable[[Any, int], np.ndarray]:
        """Like `scorer`, but it gives the score at `marks` evenly spaced steps, up to the last."""
        final = jax.jit(lambda params, state: self.final(served(params, state)))

        @jax.jit
        def train(setting: Any, carry: tuple, batches: PyTree, first: int, last: int) -> tuple:
            def step(number: Array, carry: tuple) -> tuple:
                batch = jax.tree.map(lambda x: x[number], batches)
                return descend(self.loss, make(setting))(carry, batch)[0]

            return jax.lax.fori_loop(first, last, step, carry)

        start = jax.jit(lambda setting, params: (params, make(setting).init(params)))

        def record(setting: Any, seed: int) -> np.ndarray:
            params, batches = self.inputs(seed)
            carry, scores = start(setting, params), []
            for first, last in itertools.pairwise(np.arange(marks + 1) * self.steps // marks):
                carry = train(setting, carry, batches, first, last)
                scores.append(float(final(*carry)))
            return np.nan_to_num(scores, nan=np.inf)

        return record


def served(params: PyTree, state: optax.OptState) -> PyTree:
    """The parameters to score. Schedule-Free keeps others than those at which it trains."""
    if isinstance(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state, params)
    return params


def descend(loss: Callable, optimizer: optax.GradientTransformation) -> Callable:
    """One training step, as a scan body."""

    def step(carry: tuple, batch: PyTree) -> tuple:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, batch)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), value

    return step


def separately(optimizer: Any, params: dict) -> optax.GradientTransformation:
    """Gives each entry of `params` an optimizer of its own."""
    return optax.partition(dict.fromkeys(params, optimizer), {name: name for name in params})


def following(optimizer: Any, params: dict) -> optax.GradientTransformation:
    """Trains the entry "own". The entry "follower" is a running mean of what `pull` gives it."""
    parts = {"own": optimizer, "follower": optax.sgd(0.01)}
    return optax.partition(parts, {name: name for name in params})


def pull(follower: PyTree, leader: PyTree) -> Array:
    """A loss whose gradient draws `follower` toward `leader`."""
    gaps = optax.tree.sub(follower, jax.lax.stop_gradient(leader))
    return optax.tree.vdot(gaps, gaps) / 2


def mlp(*widths: int, activation: Callable = nn.relu) -> nn.Module:
    """Dense layers of the given widths, with an activation between them."""
    layers = [layer for width in widths for layer in (nn.Dense(width), activation)]
    return nn.Sequential(layers[:-1])


def cross_entropy(logits: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)
