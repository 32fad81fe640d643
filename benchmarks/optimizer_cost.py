"""The optimizers' memory, step time and compiling time, beside Adam's."""

import subprocess
import sys
from collections.abc import Callable

import jax
import optax

import ctw_jax as cj

from jobs import networks
from large_transformer import TIMED_STEPS, step_ratios
from timing import seconds, side_by_side

STEPS = 10
MODELS = {
    "one array": [(2_000_000,)],
    "8 layers": [shape for _ in range(8) for shape in ((500, 499), (500,))],
}
# XLA compiles identical kernels once, so a model of like layers is much quicker to compile.
LEAVES = {
    "100 shapes": [shape for i in range(50) for shape in ((32 + i, 64), (32 + i,))],
    "10 shapes": [shape for i in range(5) for shape in ((32 + i, 64), (32 + i,))] * 10,
}
OPTIMIZERS = {
    "adam": optax.adam(1e-3),
    "ctw_adam": cj.ctw_adam(),
    "ctw_soap": cj.ctw_soap(),
    "ctw_adam, depth 4": cj.ctw_adam(depth=4),
    "cocob": optax.contrib.cocob(),
    **{f"optimizer({depth})": cj.optimizer(depth) for depth in range(3)},
}


def random_like(shapes: list[tuple], seed: int) -> list[jax.Array]:
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    return list(map(jax.random.normal, keys, shapes))


def size(tree: object) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def jitted_step(tx: optax.GradientTransformation) -> Callable:
    """`update` and `apply_updates`, with the parameters and the state donated."""

    def step(carry: tuple, grads: list) -> tuple:
        updates, state = tx.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.jit(step, donate_argnums=0)


def stepper(tx: optax.GradientTransformation, shapes: list[tuple]) -> tuple[Callable, float, float]:
    """A function that takes STEPS steps; the state's and the temporaries' size over the model's."""
    step = jitted_step(tx)
    params, gradients = random_like(shapes, 0), [random_like(shapes, seed) for seed in (1, 2)]
    carry = jax.tree.map(jax.numpy.copy, (params, tx.init(params)))  # cocob shares buffers
    scratch = step.lower(carry, params).compile().memory_analysis().temp_size_in_bytes

    def steps() -> tuple:
        nonlocal carry
        for i in range(STEPS):
            carry = step(carry, gradients[i % 2])
        return carry

    return steps, size(carry[1]) / size(params), scratch / size(params)


def compiling_time(tx: optax.GradientTransformation, shapes: list[tuple]) -> float:
    """The seconds that tracing and compiling a step take, with nothing cached."""
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    carry = params, jax.eval_shape(tx.init, params)
    jax.clear_caches()
    return seconds(lambda: jitted_step(tx).lower(carry, params).compile())


def print_steps() -> None:
    print(
        "| model | optimizer | state | temporaries | ms a step | over Adam |\n" + "| --- " * 6 + "|"
    )
    for model, shapes in MODELS.items():
        made = {name: stepper(tx, shapes) for name, tx in OPTIMIZERS.items()}
        times = side_by_side({name: steps for name, (steps, *_) in made.items()})
        for name, (_, state, scratch) in made.items():
            step, ratio = 1e3 * times[name] / STEPS, times[name] / times["adam"]
            print(f"| {model} | {name} | {state:.2f} | {scratch:.2f} | {step:.1f} | {ratio:.1f} |")


def print_wide_step() -> None:
    """A settled step with its gradient, on a transformer of width 768 and 2,048 tokens."""
    job = networks.gpt(768, 1, TIMED_STEPS, batch=2048 // networks.LENGTH)
    print("At width 768, a step over Adam's:", step_ratios(job, repeats=1))


def print_compiling(models: dict[str, list[tuple]]) -> None:
    print("| leaves | optimizer | seconds | over Adam |\n" + "| --- " * 4 + "|")
    names = ["adam", "ctw_adam", "ctw_soap"]
    for model, shapes in models.items():
        times = [compiling_time(OPTIMIZERS[name], shapes) for name in names]
        for name, time in zip(names, times, strict=True):
            print(f"| {len(shapes)} of {model} | {name} | {time:.1f} | {time / times[0]:.1f} |")


if __name__ == "__main__":
    if sys.argv[1:] == ["--two-devices"]:
        jax.config.update("jax_num_cpu_devices", 2)
        print_compiling({"2 shapes, two devices": [(16, 16), (16,)] * 300})
        sys.exit()
    print(f"jax {jax.__version__}")
    print_steps()
    print()
    print_wide_step()
    print()
    print_compiling(LEAVES)
    # The number of devices can be set only before JAX starts.
    subprocess.run([sys.executable, __file__, "--two-devices"], check=True)
