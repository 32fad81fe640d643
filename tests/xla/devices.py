"""A program that checks sharded runs against one device's. test_sharding.py starts it.

With `PORT PROCESS` as arguments it is one of two processes with two devices each. With none it is
one process with eight. Both processes compile every program, so they check fewer.
"""

import functools
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import P
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding

import ctw_jax as cj

RNG = np.random.default_rng(0)
START = {
    "w": RNG.normal(size=(16, 8)),
    "b": RNG.normal(size=8),
    "z": RNG.normal(size=(8, 2)) @ [1, 1j],
}
SPECS = {"w": P("x", "y"), "b": P(), "z": P("x")}


def place(tree, mesh, specs):
    def one(array, spec):
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    return jax.tree.map(one, tree, specs)


def assert_equal_to(sharded, single, tolerance=1e-9):
    gathered = process_allgather(sharded, tiled=True)
    for a, b in zip(jax.tree.leaves(gathered), jax.tree.leaves(single), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@functools.cache  # All meshes then share the program for one device.
def stepper(tx):
    @jax.jit
    def step(params, state):
        updates, state = tx.update(jax.tree.map(lambda p: p**3 - 1, params), state, params)
        return optax.apply_updates(params, updates), state

    return step


def steps(step, *carry):
    for _ in range(20):
        carry = jax.block_until_ready(step(*carry))
    return carry


def check_optimizer(mesh, tx, rotates=False):
    step = stepper(tx)
    single = jax.device_get(steps(step, START, tx.init(START)))
    params = place(START, mesh, SPECS)
    with jax.set_mesh(mesh):
        for init in (tx.init, jax.jit(tx.init)):
            final = steps(step, params, init(params))
            for state in (init(params), final[1]):
                for leaf in jax.tree.leaves(state):
                    if leaf.shape == (16, 8):
                        assert leaf.sharding.is_equivalent_to(params["w"].sharding, 2), (
                            leaf.sharding
                        )
        # A rotation mixes all rows of a matrix.
        assert rotates or "all-gather" not in step.lower(*final).compile().as_text()
    if rotates:
        # Rounding decides the eigenvectors of a covariance's null space, so the states differ.
        assert_equal_to(final[0], single[0], tolerance=1e-6)
    else:
        assert_equal_to(final, single)
    if jax.process_count() == 1:
        with tempfile.TemporaryDirectory() as folder:
            cj.save(f"{folder}/file", final)
            loaded = cj.load(f"{folder}/file", final)
        for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(final), strict=True):
            assert ours.sharding == theirs.sharding
        assert_equal_to(loaded, jax.device_get(final), tolerance=0)


def check_large_matrix(mesh):
    """Its bases stay split, and it gets one device's steps."""
    tx, start = cj.ctw_soap(widest=64), {"w": RNG.normal(size=(128, 136))}
    step, params = stepper(tx), place(start, mesh, {"w": P("x", "y")})
    single = jax.device_get(steps(step, start, tx.init(start)))
    with jax.set_mesh(mesh):
        states = tx.init(params), jax.jit(tx.init)(params)
        final = steps(step, params, states[0])
    for state in (*states, final[1]):
        for side in jax.tree.leaves((state.base.bases["w"].left, state.base.covariances["w"].left)):
            assert side.addressable_shards[0].data.size == side.size // mesh.size, side.sharding
    assert final[0]["w"].sharding.is_equivalent_to(params["w"].sharding, 2)
    assert_equal_to(final[0], single[0], tolerance=1e-6)


def check_shard_map(mesh, tx):
    """The state's spec may come from `map_params`, or be one spec for all but scalars."""
    start, spec = np.linspace(-2, 2, 64), P("x")
    start[5] = np.nan  # One device alone skips a value.
    state, step = tx.init(start), stepper(tx)
    single = jax.device_get(steps(step, start, state))
    mapped = optax.tree.map_params(tx, lambda _: spec, state, transform_non_params=lambda _: P())
    for specs in (
        jax.tree.broadcast(mapped, state),
        jax.tree.map(lambda leaf: spec if leaf.ndim else P(), state),
    ):
        mapped = jax.shard_map(step, mesh=mesh, in_specs=(spec, specs), out_specs=(spec, specs))
        carry = place(jax.device_get((start, state)), mesh, (spec, specs))
        final = steps(jax.jit(mapped), *carry)
        assert_equal_to((final[0], final[1].skipped), (single[0], single[1].skipped))


def check_as_optax(mesh, tx):
    single = jax.device_get(steps(stepper(tx), START, tx.init(START)))
    params = place(START, mesh, SPECS)
    with jax.set_mesh(mesh):
        assert_equal_to(steps(stepper(tx), params, tx.init(params)), single)


def check_sweeps(meshes, all_of_them):
    rng = np.random.default_rng(1)
    x = rng.uniform(-0.5, 0.5, (100, 3))
    directions, series = rng.normal(size=(8, 3)), rng.normal(size=(8, 100))

    def losses(learner, y, side=None):
        return cj.run(learner, cj.losses.absolute, jnp.zeros(3), (x, y), side=side).losses

    sweeps = [
        (lambda f: losses(cj.ctw(3, cj.sign_quantizer(f)), series[0]), directions),
        (lambda y: losses(cj.forest(2), y), series),
        (lambda y: losses(cj.ogd(1.0, cj.given(2)), y, y > 0), series),
    ]
    # The models take only automatic mesh axes, which are those of the first mesh.
    model = (lambda y: cj.regressor(trees=2, depth=3).run(x, y).predictions, series, meshes[:1])
    cases = [*((*sweep, meshes) for sweep in sweeps), model]
    for one, batch, suitable in cases if all_of_them else cases[:1]:
        sweep = jax.jit(jax.vmap(one))
        single = np.asarray(sweep(batch))
        for mesh in suitable:
            inputs = place(batch, mesh, P("x"))
            with jax.set_mesh(mesh):
                sharded = sweep(inputs)
                assert "all-gather" not in sweep.lower(inputs).compile().as_text()
            assert sharded.sharding.is_equivalent_to(inputs.sharding, 2), sharded.sharding
            assert_equal_to(sharded, single)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 8)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    is_alone = jax.process_count() == 1
    axis_types = [AxisType.Auto, AxisType.Explicit] if is_alone else [AxisType.Auto]
    shape = jax.device_count() // 2, 2
    meshes = [jax.make_mesh(shape, ("x", "y"), (axis_type,) * 2) for axis_type in axis_types]
    by_element = cj.optimizer(weight_decay=0.01), cj.ctw_adam(weight_decay=0.01, depth=1)
    soap = cj.ctw_soap(weight_decay=0.01, depth=1)
    adapted = cj.as_optax(cj.ctw(2, cj.axis_quantizer(3), max_grad_norm="auto"))
    for mesh in meshes:
        for tx in by_element:
            check_optimizer(mesh, tx)
        check_optimizer(mesh, soap, rotates=True)
        check_as_optax(mesh, adapted)
    if is_alone:
        for mesh in meshes:
            check_large_matrix(mesh)
        for tx in by_element:
            check_shard_map(meshes[0], tx)
    check_sweeps(meshes, is_alone)
    print(f"checked on {jax.device_count()} devices in {jax.process_count()} processes")
