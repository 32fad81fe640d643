"""The optimizer's memory and step time beside Adam's, on 2 million parameters, buffers donated."""

import functools
from collections.abc import Callable

import jax
import optax

import ctw_jax as cj

from timing import side_by_side

STEPS = 10
MODELS = {
    "one array": [(2_000_000,)],
    "8 layers": [shape for _ in range(8) for shape in ((500, 499), (500,))],
}
OPTIMIZERS = {
    "adam": optax.adam(1e-3),
    "cocob": optax.contrib.cocob(),
    **{f"ctw_jax depth {depth}": cj.optimizer(depth) for depth in range(3)},
}


def random_like(shapes: list[tuple], seed: int) -> list[jax.Array]:
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    return list(map(jax.random.normal, keys, shapes))


def size(tree: object) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def stepper(tx: optax.GradientTransformation, shapes: list[tuple]) -> tuple[Callable, float, float]:
    """A function that takes STEPS steps; the state's and the temporaries' size over the model's."""

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: tuple, grads: list) -> tuple:
        updates, state = tx.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    params, gradients = random_like(shapes, 0), [random_like(shapes, seed) for seed in (1, 2)]
    carry = jax.tree.map(jax.numpy.copy, (params, tx.init(params)))  # cocob shares buffers
    scratch = step.lower(carry, params).compile().memory_analysis().temp_size_in_bytes

    def steps() -> tuple:
        nonlocal carry
        for i in range(STEPS):
            carry = step(carry, gradients[i % 2])
        return carry

    return steps, size(carry[1]) / size(params), scratch / size(params)


if __name__ == "__main__":
    print(f"jax {jax.__version__}")
    print(
        "| model | optimizer | state | temporaries | ms a step | over Adam |\n" + "| --- " * 6 + "|"
    )
    for model, shapes in MODELS.items():
        made = {name: stepper(tx, shapes) for name, tx in OPTIMIZERS.items()}
        times = side_by_side({name: steps for name, (steps, *_) in made.items()})
        for name, (_, state, scratch) in made.items():
            step, ratio = 1e3 * times[name] / STEPS, times[name] / times["adam"]
            print(f"| {model} | {name} | {state:.2f} | {scratch:.2f} | {step:.1f} | {ratio:.1f} |")
