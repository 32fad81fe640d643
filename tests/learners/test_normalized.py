import numpy as np
import pytest

import ctw_jax as cj

from helpers import AXIS, Momentum, assert_close, gradients, play, slow

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(20_000, 3))
Y = Z.sum(axis=1) + 0.1 * RNG.normal(size=len(Z))
FLOOR = 0.1 * np.sqrt(2 / np.pi)


def last_error(x, loss=cj.losses.absolute, y=Y):
    result = cj.run(cj.normalized(cj.kt()), loss, np.zeros(3), (x, y), predictions=True)
    return np.abs(result.predictions - y)[-2000:].mean()


@pytest.mark.parametrize("loss", [cj.losses.absolute, slow(cj.losses.squared)])
@pytest.mark.parametrize("scales", [[0.1, 1, 10], [1e-4, 1, 1e5], [1e5] * 3])
def test_any_scales_end_near_the_noise_floor(scales, loss):
    assert last_error(Z * scales, loss) < 1.1 * FLOOR


@pytest.mark.filterwarnings("ignore::ctw_jax.BadInputWarning")
@pytest.mark.parametrize("factor", [1e12, 1e-12])
@pytest.mark.parametrize("row", [0, 2, 3, 5000])
def test_one_outlier_does_not_freeze_a_coordinate(row, factor):
    x = Z * [1e-4, 1, 1e5]
    x[row, 1] *= factor
    assert last_error(x) < 1.1 * FLOOR


def test_a_feature_that_is_rare_or_starts_late_is_learned():
    z = Z * np.column_stack([np.arange(20_000) % 20 == 0, np.arange(20_000) > 5000, Y != 0])
    assert last_error(z * [1e4, 1e-3, 1], y=Y + (z - Z).sum(axis=1)) < 1.2 * FLOOR


@pytest.mark.parametrize(
    "base", [cj.ctw(1, AXIS), slow(cj.forest(2)), slow(cj.dfeg()), Momentum(0.1)], ids=repr
)
def test_scaling_a_coordinate_only_scales_its_action(base, x64):
    scales, learner = np.array([2.0**-20, 1, 2.0**30]), cj.normalized(base)
    scaled = play(learner, gradients() * scales).actions
    assert_close(scaled * scales, play(learner, gradients()).actions, 1e-6)


def test_the_wrapped_learner_can_still_be_read(x64):
    learner, grads = cj.normalized(cj.ctw(1, AXIS)), np.tile([[1e3], [-1e3]], (30, 3))
    state = play(learner, grads).state
    assert state.counts[1] == 60
    assert cj.log_wealth(state) > 9
    actions = {leaf.suffix: leaf.action for leaf in cj.explain(state).policy.leaves}
    assert_close(actions["-"], learner.predict(state), 0.02)
