"""The optimizers on the parameters of GPT-2 small, on one device and sharded over eight.

The eight devices are CPUs that XLA makes up, so there a step is only compiled, and not timed.
"""

import functools
import math
import re
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import optax
from optimizer_cost import jitted_step, size

import ctw_jax as cj

from printing import header, show
from timing import side_by_side

WIDTH, LAYERS, DEVICES = 768, 12, 8
VOCABULARY = 50_304  # GPT-2's is padded to this size, so that it can be sharded.
MUON_ITERATIONS = 5
OPTIMIZERS = {
    "AdamW": optax.adamw(1e-3),
    "Muon": optax.contrib.muon(1e-3, ns_steps=MUON_ITERATIONS),
    "`ctw_adam`": cj.ctw_adam(steps=10_000),
    "`ctw_adam`, bfloat16 moment": cj.ctw_adam(steps=10_000, mu_dtype=jnp.bfloat16),
    "`ctw_soap`": cj.ctw_soap(steps=10_000),
}
COLLECTIVE = re.compile(
    r"= (\(.*?\)|\S+) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\("
)


def gpt2(sharding: jax.sharding.Sharding | None) -> list[jax.Array]:
    matrices = [(WIDTH, 3 * WIDTH), (WIDTH, WIDTH), (WIDTH, 4 * WIDTH), (4 * WIDTH, WIDTH)]
    layer = [*matrices, *(shape[1:] for shape in matrices), *[(WIDTH,)] * 4]
    shapes = [(VOCABULARY, WIDTH), (1024, WIDTH), (WIDTH,), (WIDTH,), *layer * LAYERS]
    return [jnp.full(shape, 0.02, "float32", device=sharding) for shape in shapes]


def compiled(tx: optax.GradientTransformation, carry: tuple) -> tuple[jax.stages.Compiled, float]:
    """A step, and the processor's seconds for tracing and compiling it."""
    jax.clear_caches()
    start = time.process_time()
    return jitted_step(tx).lower(carry, carry[0]).compile(), time.process_time() - start


def moved_bytes(program: jax.stages.Compiled, name: str) -> float:
    """What a device receives in a step. Muon's are in loops, and ours leave out the branches."""

    def received(text: str) -> int:
        arrays = re.findall(r"(\d+)\[([\d,]*)\]", " ".join(COLLECTIVE.findall(text)))
        return sum(
            int(bits) // 8 * math.prod(map(int, re.findall(r"\d+", n))) for bits, n in arrays
        )

    inner, entry = program.as_text().split("\nENTRY")
    return received(entry) + (MUON_ITERATIONS * received(inner) if name == "Muon" else 0)


def on_one_device() -> None:
    def take(step: jax.stages.Compiled, box: list) -> tuple:
        box[0] = step(box[0], grads)
        return box[0]

    header("one device", "compiling, s", "state, MB", "temporaries, MB")
    grads, calls = gpt2(None), {}
    for name, tx in OPTIMIZERS.items():
        params = gpt2(None)
        carry = params, tx.init(params)
        step, seconds = compiled(tx, carry)
        sizes = size(carry[1]), step.memory_analysis().temp_size_in_bytes
        show(name, [f"{seconds:.1f}", *(f"{x / 1e6:,.0f}" for x in sizes)])
        if name in ("AdamW", "`ctw_adam`"):
            calls[name] = functools.partial(take, step, [carry])
    adamw, ours = side_by_side(calls).values()
    print(f"A step of `ctw_adam` takes {ours / adamw:.2f} times AdamW's {1e3 * adamw:.0f} ms.")


def on_many_devices() -> None:
    mesh = jax.make_mesh((DEVICES,), ("rows",), (jax.sharding.AxisType.Auto,))
    params = gpt2(jax.NamedSharding(mesh, jax.P("rows")))
    header("eight devices", "compiling, s", "eighths of the state on each", "MB moved in a step")
    for name, tx in OPTIMIZERS.items():
        state = tx.init(params)
        step, seconds = compiled(tx, (params, state))
        held = sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(state))
        cells = DEVICES * held / size(state), f"{moved_bytes(step, name) / 1e6:,.1f}"
        show(name, [f"{seconds:.1f}", *cells])


if __name__ == "__main__":
    if sys.argv[1:] == ["--many-devices"]:
        jax.config.update("jax_num_cpu_devices", DEVICES)
        on_many_devices()
        sys.exit()
    on_one_device()
    # The number of devices can be set only before JAX starts.
    subprocess.run([sys.executable, __file__, "--many-devices"], check=True)
