"""The state keeps what it knows of each array under that array's path."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ctw_jax as cj
from ctw_jax._numerics.pytrees import by_path
from ctw_jax.optim.rate_free import paths

from helpers import assert_close, slow_but_for
from training import DEFAULTS, ROWS, distance_to

NAMES = ["ctw_adam", "ctw_soap"]


def test_the_names_of_the_statistics_are_a_stored_format():
    state = jax.eval_shape(DEFAULTS["ctw_soap"].init, {"layers": [jnp.ones((2, 3))]})
    names = " ".join(by_path(state.statistics["layers"]["0"]))
    assert names == (
        "slow/rate slow/age slow/payoff_size slow/streak slow/winnings fast/sums fast/counts "
        "fast/log_betas fast/coin_scale fast/loudness fast/winnings fast/amplitude gradient/scale "
        "gradient/recent gradient/quiet_steps spikes/side spikes/trust progress/won "
        "progress/gradient progress/highest_gradient square unit checksum displacement"
    )
    shapes = {name: side.shape for name, side in by_path(state.base.bases).items()}
    assert shapes == {"layers/0/left": (1, 1, 4), "layers/0/right": (1, 1, 9)}


def test_each_value_is_found_under_its_own_path():
    params = {"many": list(range(12)), "value": {"value": 0, "key": {"weight": 0}}}
    assert paths.listed(params, paths.nested(params, range(14))) == list(range(14))
    assert paths.nested(params, range(14))["many"]["10"] == 10


@pytest.mark.parametrize("name", slow_but_for(NAMES))
def test_a_head_that_is_added_trains_and_leaves_the_others_as_they_were(name):
    tx, target = DEFAULTS[name], {"body": ROWS[:6, :5], "added": ROWS[6:11, :3]}

    @jax.jit
    def go_on(params, state):
        def step(carry, _):
            loss = distance_to({key: target[key] for key in params})
            updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (params, state), length=600)[0]

    params = {"body": np.ones((6, 5), np.float32)}
    params, trained = go_on(params, tx.init(params))
    params, saved = params | {"added": jnp.ones((5, 3))}, dict(jax.tree.leaves_with_path(trained))
    merged = jax.tree.map_with_path(lambda path, new: saved.get(path, new), tx.init(params))
    assert merged.rates["body"] == trained.rates["body"] > 0
    assert_close(go_on(params, merged)[0], target, 1e-2)


@pytest.mark.flax
@pytest.mark.parametrize("name", NAMES)
def test_flaxs_boxes_hold_only_what_is_shaped_like_their_array(name):
    import flax.linen as nn

    tx, boxed = DEFAULTS[name], {"kernel": nn.Partitioned(jnp.ones((4, 6)), ("x", "y"))}
    state = jax.eval_shape(tx.init, boxed)
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, nn.Partitioned))
    assert {node.value.shape for node in nodes if isinstance(node, nn.Partitioned)} == {(4, 6)}
    params, state = nn.unbox((boxed, state))
    assert jax.eval_shape(tx.update, params, state, params)[0]["kernel"].shape == (4, 6)


def test_injection_takes_no_mask_for_a_schedule():
    def marks(params):
        return jax.tree.map(lambda x: x.ndim > 1, params)

    params = {"deep": jnp.ones((9, 2, 3)), "bias": jnp.ones(3)}
    options = {"stacked": marks, "mask": marks, "mu_dtype": jnp.bfloat16, "widest": 3}
    injected = optax.inject_hyperparams(cj.ctw_soap)(weight_decay=0.1, **options)
    state = jax.eval_shape(injected.init, params)
    _, state = jax.eval_shape(injected.update, params, state, params)
    assert state.hyperparams.keys() == {"weight_decay", "depth"}
    assert state.inner_state == jax.eval_shape(cj.ctw_soap(**options).init, params)
