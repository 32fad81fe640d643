import json
import os
import re
import signal
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import ctw_jax as cj
from ctw_jax._numerics.pytrees import by_path

from helpers import (
    AXIS,
    LEARNERS,
    TREE,
    assert_close,
    assert_same,
    gradients,
    play,
    side_for,
    slow,
    slow_but_for,
    state_after,
)
from stored import FIXTURES, from_orbax
from training import DEFAULTS, OPTIMIZERS, both

GRADS = gradients()
PARAMS = {"w": jnp.ones(3, jnp.bfloat16), "z": jnp.array(1j), "none": None}
TRANSFORMATIONS = {**DEFAULTS, "optimizer-0": cj.optimizer(0)}


def optimized(tx, steps, carry=None):
    params, state = carry or (PARAMS, tx.init(PARAMS))
    for _ in range(steps):
        updates, state = jax.jit(tx.update)(jax.tree.map(lambda p: p - 3, params), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


@pytest.mark.parametrize("name", ["optimizer", slow("ctw_adam")])
def test_an_optimizer_resumes_bit_for_bit(tmp_path, name):
    tx = optax.chain(optax.add_noise(0.1, 0.5, jax.random.key(0)), OPTIMIZERS[name](depth=2))
    cj.save(tmp_path / "file", optimized(tx, 5), metadata={"epoch": 3})
    resumed = optimized(tx, 5, cj.load(tmp_path / "file", (PARAMS, tx.init(PARAMS))))
    whole = optimized(tx, 10)
    assert_same((resumed[0], resumed[1][1]), (whole[0], whole[1][1]))
    assert cj.load_metadata(tmp_path / "file") == {"epoch": 3}


@pytest.mark.flax
@both
def test_a_fresh_train_state_serves_as_like_and_so_does_a_trained_one(tmp_path, name):
    from flax.training.train_state import TrainState

    fresh = TrainState.create(apply_fn=None, params={"w": jnp.ones(3)}, tx=DEFAULTS[name])
    step = jax.jit(lambda state: state.apply_gradients(grads=state.params))
    for saved, like in [(step(fresh), fresh), (fresh, step(fresh))]:
        cj.save(tmp_path / "file", saved)
        assert_same(step(cj.load(tmp_path / "file", like)), step(saved))


@pytest.mark.parametrize(
    ("saved", "like"),
    [(np.float32(0.5), 0), (2**40, np.int32(0)), (0.1, np.float32(0)), (np.zeros(1, int), 0)],
)
def test_a_number_is_not_loaded_into_a_type_that_would_change_it(tmp_path, saved, like):
    cj.save(tmp_path / "file", saved)
    with pytest.raises(cj.CheckpointError, match="but like has"):
        cj.load(tmp_path / "file", like)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(tmp_path, mode):
    cj.save(tmp_path / "file", 1)
    (tmp_path / "file").chmod(mode)
    cj.save(tmp_path / "file", 2)
    assert ((tmp_path / "file").stat().st_mode & 0o777, cj.load(tmp_path / "file", 0)) == (mode, 2)


def test_saving_syncs_the_file_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    cj.save(tmp_path / "file", 1)
    assert synced == [(tmp_path / "file").stat().st_ino, tmp_path.stat().st_ino]


def test_a_batch_of_states_in_either_precision(tmp_path, dtype):
    both_ways = [play(TREE, grads.astype(dtype)).state for grads in (GRADS, -GRADS)]
    states = jax.tree.map(lambda *leaves: np.stack(leaves), *both_ways)
    cj.save(tmp_path / "file", states)
    assert_same(cj.load(tmp_path / "file", jax.eval_shape(lambda: states)), states)


def test_the_file_holds_the_tree_by_name(tmp_path):
    state = play(TREE, GRADS).state
    cj.save(tmp_path / "file", state)
    with np.load(tmp_path / "file", allow_pickle=False) as arrays:
        for name in ("sums", "counts", "log_betas"):
            np.testing.assert_array_equal(arrays[name], getattr(state, name))
        assert not [name for name in arrays if "active" in name]


def as_stored(state):
    """Without the arrays that the format lacked, and that `load` cannot work out."""
    lacked = re.compile("gauge/rounds|coordinates/unit")
    return {path: leaf for path, leaf in by_path(state).items() if not lacked.search(path)}


def test_version_1_learners_load():
    """The fixture is LEARNERS, by name, after 40 gradients in float32."""
    names = cj.load_metadata(FIXTURES / "learners-v1.ckpt")
    like = {name: LEARNERS[name].init(jnp.zeros(3)) for name in names}
    for name, state in cj.load(FIXTURES / "learners-v1.ckpt", like).items():
        with jax.enable_x64():
            expected = state_after(LEARNERS[name], gradients(40), side_for(LEARNERS[name], 40))
        found, expected = as_stored(state), as_stored(expected)
        # In float32, a state also holds what its sums have lost to rounding.
        assert_close({path: found[path] for path in expected}, expected)


@both
def test_a_version_1_optimizer_loads(name):
    tx = DEFAULTS[name]
    state = cj.load(FIXTURES / f"{name}-v1.ckpt", tx.init(PARAMS))
    if name == "optimizer":
        assert_close(as_stored(state), as_stored(optimized(tx, 5)[1]))
    else:  # How it goes on from a stored state is tested in optim/test_everyday.py.
        with np.load(FIXTURES / f"{name}-v1.ckpt") as stored:
            assert_same(jax.tree.leaves(state.rates), list(stored["table"][0]))
        assert state.count == 5


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (cj.ctw(3, AXIS).init(np.zeros(3)), r"of ctw\(depth=2\), but like is of ctw\(depth=3\)"),
        (cj.kt(cj.markov(3, AXIS)).init(np.zeros(3)), r"but like is of kt\(markov\(3\)\)"),
        (cj.optimizer().init(np.zeros(3)), r"but like is of optimizer\(depth=1\)"),
        (cj.ctw(2, AXIS).init(np.zeros(4)), r"origin as float32\[3\], but like has float32\[4\]"),
        (cj.ctw(2, AXIS).init({"w": np.zeros(3)}), "only one of .* has origin, origin/w"),
    ],
)
def test_another_learners_file_is_refused(tmp_path, like, message):
    cj.save(tmp_path / "file", cj.ctw(2, AXIS).init(np.zeros(3)))
    with pytest.raises(cj.CheckpointError, match=message):
        cj.load(tmp_path / "file", like)


def test_a_damaged_file_or_a_later_format_is_refused(tmp_path):
    path, state = tmp_path / "file", play(TREE, GRADS).state
    cj.save(path, state)
    whole = path.read_bytes()
    flipped = whole.replace(np.asarray(state.sums).tobytes(), np.asarray(-state.sums).tobytes())
    for damaged in (b"", whole[:100], whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(damaged)
        with pytest.raises(cj.CheckpointError, match="truncated, damaged or not"):
            cj.load(path, state)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "ctw_jax", "version": 2}))
    with pytest.raises(cj.CheckpointError, match=r"version 2.*upgrade"):
        cj.load(path, state)


@pytest.mark.slow
def test_killing_the_writer_leaves_the_old_file_whole(tmp_path):
    path, state = tmp_path / "file", play(cj.kt(), GRADS).state
    cj.save(path, state)
    script = (
        "import os, signal, sys, numpy as np, ctw_jax as cj\n"
        "np.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)\n"
        "cj.save(sys.argv[1], cj.kt().init(np.zeros(3)))"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert_same(cj.load(path, state), state)


@pytest.mark.parametrize(
    "name",
    [
        "ctw-0",
        "ctw",
        "forest",
        "mixture",
        "addition",
        *slow_but_for(TRANSFORMATIONS, "optimizer", "optimizer-0"),
    ],
)
def test_orbax_round_trip(tmp_path, name, request):
    if name in LEARNERS:
        request.getfixturevalue("x64")
        state, like = play(LEARNERS[name], GRADS).state, LEARNERS[name].init(jnp.zeros(3))
    else:
        state, like = optimized(TRANSFORMATIONS[name], 3)[1], TRANSFORMATIONS[name].init(PARAMS)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        assert_same(checkpointer.restore(tmp_path / "orbax", like), state)


def test_orbax_restores_the_key_paths_of_version_1(tmp_path):
    """The fixture holds the states of learners-v1.ckpt, and `optimizer()` after 5 steps."""
    names = cj.load_metadata(FIXTURES / "learners-v1.ckpt")
    like = {name: LEARNERS[name].init(jnp.zeros(3)) for name in names}
    tx = DEFAULTS["optimizer"]
    arrays, optimizer = from_orbax("orbax-v1.zip", tmp_path, None)
    learners = {name: like[name].restored(arrays[name]) for name in names}
    assert_same(learners, cj.load(FIXTURES / "learners-v1.ckpt", like))
    expected = cj.load(FIXTURES / "optimizer-v1.ckpt", tx.init(PARAMS))
    assert_same(tx.init(PARAMS).restored(optimizer), expected)


def test_orbax_restores_the_first_state_of_ctw_adam(tmp_path):
    like = DEFAULTS["ctw_adam"].init(PARAMS)
    state = like.restored(from_orbax("orbax-ctw_adam-v1.zip", tmp_path, None))
    assert_same(state, cj.load(FIXTURES / "ctw_adam-v1.ckpt", like))


@pytest.mark.parametrize(
    ("make", "first", "same", "other"),
    [
        (lambda i: cj.ctw(2, cj.axis_quantizer(i)), -1, 2, 0),
        (lambda x: cj.kt(cj.markov(2, cj.bin_quantizer(0, [x]))), 0.1, np.float32(0.1), 0.2),
        (lambda f: cj.normalized(cj.ctw(2, cj.sign_quantizer(f * np.ones(3)))), 1, 1.0, -1),
        (lambda seed: cj.forest(2, cj.random_quantizers(3, 3, seed)), 0, 0, 1),
    ],
    ids=["axis", "bins", "direction", "forest"],
)
def test_a_state_is_refused_under_another_quantizer(make, first, same, other, tmp_path):
    learner, path = make(first), tmp_path / "file"
    state = learner.init(np.zeros(3))
    if learner.name == TREE.name:  # The record outlasts `run` and `update`, whatever the learner.
        state = learner.update(play(learner, GRADS).state, GRADS[0])
    cj.save(path, {"state": state})
    cj.save(path, cj.load(path, {"state": make(same).init(np.zeros(3))}))
    with pytest.raises(cj.CheckpointError, match="learned with another quantizer"):
        cj.load(path, {"state": make(other).init(np.zeros(3))})


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: cj.forest(2, rows),
        lambda rows: cj.forest(2, [cj.sign_quantizer(row) for row in rows]),
    ],
    ids=["a matrix", "a list"],
)
def test_directions_may_differ_by_rounding_but_by_no_more(make, tmp_path):
    rows = np.asarray(cj.random_quantizers(3, 3))
    cj.save(tmp_path / "file", state := make(rows).init(np.zeros(3)))
    rounded = np.nextafter(rows, np.float32(2))
    assert_same(cj.load(tmp_path / "file", make(rounded).init(np.zeros(3))), state)
    for other in (rows + np.float32(0.01), rows[::-1]):
        with pytest.raises(cj.CheckpointError, match="learned with another quantizer"):
            cj.load(tmp_path / "file", make(other).init(np.zeros(3)))


def test_states_of_different_quantizers_still_stack():
    states = [cj.ctw(2, cj.axis_quantizer(i)).init(np.zeros(3)) for i in range(2)]
    assert jax.tree.map(lambda *leaves: jnp.stack(leaves), *states).sums.shape == (2, 8, 3)
