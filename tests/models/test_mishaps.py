"""No mishap makes a model run away or does lasting harm. benchmarks/mishaps.py draws many more."""

import jax
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.models.rule.clock import Moment
from ctw_jax.models.rule.spikes import Spikes

from helpers import has_outliers
from streams import mishaps

pytestmark = [pytest.mark.slow, has_outliers]


@pytest.mark.parametrize("way", mishaps.WAYS)
def test_a_model_gets_over_any_mishap(way):
    first = 10 * mishaps.WAYS.index(way)
    for seed in range(first, first + (3 if "batches" in way else 10)):
        stream = mishaps.draw(seed, way)
        outcome = mishaps.outcome(stream, way)
        assert not outcome.has_run_away, (stream.story, outcome)
        assert not outcome.is_slow, (stream.story, outcome)


@pytest.mark.parametrize("seed", [23, 44, 45, 97, 141])
def test_labels_that_were_learned_from_targets_of_another_size_are_learned_anew(seed):
    outcome = mishaps.outcome(mishaps.draw(seed, "labels"), "labels")
    assert not outcome.has_run_away
    assert not outcome.is_slow


def test_a_wide_model_of_pure_noise_does_not_stay_lost():
    rng = np.random.default_rng(0)
    labels = rng.integers(0, [3, 30, 1000], (4000, 3))
    x, y = np.column_stack([labels, rng.normal(size=(4000, 60))]), rng.normal(size=4000)
    y[500:1000] *= 1000
    errors = cj.regressor(categorical=[0, 1, 2]).run(x, y).predictions - y
    assert errors[3500:].std() < 1.3


def test_spikes_that_have_long_ceased_leave_no_number_infinite():
    now = Moment(*np.float32([1, 30, 30, 0, 0]))

    def step(spikes, error):
        return spikes.add(error, now), (spikes.spacing, *spikes.caution(error, now))

    errors = np.ones(4000, np.float32)
    errors[[10, 20]] = 1e4
    _, found = jax.lax.scan(step, Spikes.start(errors.dtype), errors)
    assert np.isfinite(found).all()
