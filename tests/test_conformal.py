import jax
import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj

from helpers import assert_close, assert_same

ERRORS = np.random.default_rng(0).standard_t(3, 2000).astype(np.float32)


def covered(errors, level=0.9):
    return np.abs(errors) <= np.asarray(cj.intervals(errors, level).radius)


def pinball(errors, radius):
    gaps = np.abs(errors) - radius
    return np.mean(np.maximum(0.9 * gaps, -0.1 * gaps), axis=-1)


def best_ogd(errors):
    def radius(rate):
        data = np.ones(len(errors)), np.abs(errors)
        return cj.run(cj.ogd(rate), cj.losses.pinball(0.9), 0.0, data, actions=True).actions

    return pinball(errors, jax.vmap(radius)(np.geomspace(1, 1e5, 21))).min()


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95, 0.99])
def test_coverage_is_near_the_level_from_400_rounds_on(level):
    growing = ERRORS * np.geomspace(1, 1000, 2000, dtype=np.float32)
    for errors in (ERRORS, growing, growing[::-1]):
        so_far = np.cumsum(covered(errors, level)) / np.arange(1, 2001)
        assert np.abs(so_far[399:] - level).max() < 0.025


def test_a_few_errors_already_give_about_the_level():
    errors = np.random.default_rng(1).normal(size=(500, 12))
    radius = jax.vmap(lambda own: cj.intervals(own, 0.8).radius)(errors)
    assert np.abs(np.mean(np.abs(errors) <= radius, axis=0)[1:] - 0.8).max() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("name", ["metro", "beijing"])
def test_on_real_data_it_covers_after_a_miss_and_beats_tuned_ogd(data_dir, name):
    errors = np.diff(getattr(cj.datasets, name)(data_dir)[1])
    hits = covered(errors)
    assert np.abs(np.cumsum(hits) / np.arange(1, len(hits) + 1) - 0.9)[399:].max() < 0.02
    assert hits[1:][~hits[:-1]].mean() > 0.85
    assert pinball(errors, cj.intervals(errors).radius) < 0.92 * best_ogd(errors)


def test_a_radius_depends_on_earlier_errors_alone_and_not_on_their_scale_or_sign():
    radius = cj.intervals(ERRORS).radius
    changed = cj.intervals(np.r_[ERRORS[:500], 9 * ERRORS[500:]]).radius
    assert_same(changed[:501], radius[:501])
    assert changed[501] != radius[501]
    for factor in (-(2.0**-60), 2.0**60):
        assert_close(cj.intervals(factor * ERRORS).radius / abs(factor), radius)


def test_resuming_from_a_file_equals_one_pass_under_jit(tmp_path):
    whole, first = cj.intervals(ERRORS, 0.8), cj.intervals(pd.Series(ERRORS[:1000]), 0.8)
    cj.save(tmp_path / "state", first.state)
    state = cj.load(tmp_path / "state", cj.intervals([], 0.8).state)
    second = jax.jit(cj.intervals)(ERRORS[1000:], 0.8, state=state)
    assert_close(np.r_[first.radius, second.radius], whole.radius, 1e-6)
    assert_close(first.next_radius, second.radius[0], 1e-6)
    with pytest.raises(ValueError, match=r"level is 0\.9, but state has learned the level 0\.8"):
        cj.intervals(ERRORS, state=state)


def test_a_missing_error_teaches_nothing():
    gappy = cj.intervals(np.insert(ERRORS[:1997], [0, 7, 7], np.nan)).radius
    assert_close(np.delete(gappy, [0, 8, 9]), cj.intervals(ERRORS).radius[:1997], 1e-6)


@pytest.mark.parametrize("mishap", [[1e30], [np.inf], [0.0] * 3000])
@pytest.mark.parametrize("at", [0, 500])
def test_it_recovers_from_an_outlier_and_from_a_long_calm(mishap, at):
    errors = np.insert(ERRORS, at, mishap)
    radius = cj.intervals(errors).radius
    usual = pinball(ERRORS[-1000:], cj.intervals(ERRORS).radius[-1000:])
    assert np.isfinite(radius).all()
    assert pinball(errors[-1000:], radius[-1000:]) < 1.15 * usual


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((ERRORS, 90), "level must be"), ((np.ones((5, 2)),), "vmap"), ((["a"],), "one real number")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cj.intervals(*arguments)
