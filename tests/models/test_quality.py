"""What the models learn, and what they say of it."""

import jax
import numpy as np
import pandas as pd
import pytest
from river import datasets
from sklearn.datasets import make_friedman1

import ctw_jax as cj
from ctw_jax._xla.solving import inverse
from ctw_jax.analysis.drawing import Drawn
from ctw_jax.analysis.features import _earnings
from ctw_jax.contexts.shape import TreeShape

RNG = np.random.default_rng(0)
X, NOISE, DICE = RNG.uniform(0, 100, (6000, 5)), RNG.normal(size=6000), RNG.random(6000)
NAMES = ["age", "dose", "idle", "weight", "spare"]


@pytest.mark.slow
def test_the_trees_learn_what_no_line_can():
    y = 10 * ((X[:, 0] > 30) ^ (X[:, 1] > 70)) + NOISE
    deep, flat = (
        np.abs(cj.regressor(**options).run(X, y).predictions - y)[-2000:].mean()
        for options in ({}, {"depth": 0})
    )
    assert deep < 0.5 * flat


@pytest.mark.benchmark
def test_on_friedmans_function_it_still_gains_after_100_000_rows():
    x, truth = make_friedman1(400_000, n_features=5, random_state=0)
    y = truth + np.random.default_rng(1).normal(size=len(x))
    squares = np.square(cj.regressor().run(x, y).predictions - truth)
    assert squares[380_000:].mean() < 0.8 * squares[90_000:110_000].mean()


@pytest.mark.slow
def test_classes_that_came_earlier_are_still_known():
    rng, model = np.random.default_rng(0), cj.classifier(4, trees=2, depth=3)
    centres = np.array([[0, 0, 0], [8, 0, 0], [0, 8, 0], [8, 8, 0]])
    y = rng.integers(2, size=3500) + np.repeat([0, 2, 0], [1500, 1500, 500])
    x = centres[y] + rng.normal(size=(3500, 3))
    state = model.update(model.init(3), x[:1500], y[:1500])
    state = model.update(state, x[1500:3000], y[1500:3000])
    assert np.mean(model.predict(state, x[3000:]).argmax(axis=1) == y[3000:]) > 0.97


def test_a_random_walk_is_predicted_about_as_well_as_by_its_last_value():
    y = NOISE.cumsum()
    assert np.abs(cj.regressor().run(X, y).predictions - y)[20:].mean() < 1.1 * np.abs(NOISE).mean()


@pytest.mark.benchmark
def test_image_segments():
    rows, labels = zip(*datasets.ImageSegments(), strict=True)
    y = np.unique(labels, return_inverse=True)[1]
    shares = np.asarray(cj.classifier(7).run(pd.DataFrame(rows), y).predictions)
    assert np.mean(shares.argmax(axis=1) == y) >= 0.92
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)
    assert 0 < shares.min() < shares.max() < 1


def test_on_the_electricity_market_it_beats_the_last_label(data_dir):
    frame = pd.read_csv(data_dir.parent / "streams/elec.csv")[:6000]
    y = frame.pop("class").to_numpy()
    wrong = cj.classifier().run(frame, y).predictions.argmax(axis=1) != y
    assert wrong.mean() < 0.5 * np.mean(y[1:] != y[:-1])


@pytest.mark.parametrize("shift", [0, -4], ids=["even", "rare"])
def test_probabilities_are_calibrated(shift):
    y = 1 / (1 + np.exp(-shift - 2 * np.sin(X[:, 0] / 15) - (X[:, 1] - 50) / 30)) > DICE
    shares, y = np.asarray(cj.classifier().run(X, y).predictions)[1000:, 1], y[1000:]
    for fifth in np.argsort(shares).reshape(5, -1):
        assert shares[fifth].mean() == pytest.approx(y[fifth].mean(), abs=0.04)


def test_a_label_that_never_changes_gives_no_certainty():
    shares = np.asarray(cj.classifier().run(X, np.ones(6000)).predictions)
    assert 0.999 < shares[-1, 1] <= shares.max() < 1
    assert shares.min() > 0


def test_intervals_cover_its_errors():
    y = X[:, 0] + NOISE * (1 + 4 * (np.arange(6000) // 500 % 2))
    errors = y - cj.regressor().run(X, y).predictions
    assert np.mean(np.abs(errors) <= cj.intervals(errors).radius) == pytest.approx(0.9, abs=0.01)


def test_explain_speaks_in_the_names_and_units_of_the_features():
    x = X * [1, 1, 1, 1e-3, 1] + [1e6, 0, 0, 0, 0]
    y = 10 * ((X[:, 0] > 30) ^ (X[:, 1] > 70)) + 50 * x[:, 3] + NOISE
    found = cj.explain(cj.regressor().run(x, y).state, NAMES)
    assert [NAMES[j] for j in sorted(found.ranked(3))] == ["age", "dose", "weight"]
    assert found.importances[[2, 4]].max() < 0.15 * found.importances[[0, 1]].min()
    assert found.slopes[0, 3] == pytest.approx(50, rel=0.2)
    edges = {"age": 1e6 + 30, "dose": 70}
    assert all(split.feature in edges for split in found.splits[:5])
    states = (cj.regressor(seed=seed).run(x, y).state for seed in range(9))
    splits = [cj.explain(state, NAMES).splits for state in states]
    for name, edge in edges.items():  # A threshold is one tree's guess, so any seed may be unlucky.
        misses = [min(abs(s.threshold - edge) for s in own if s.feature == name) for own in splits]
        assert np.median(misses) < 3
    assert found.splits[0].label in str(found)
    features, _ = cj.plot_explanation(found).axes
    assert {label.get_text() for label in features.get_yticklabels()} == set(NAMES)


def test_a_rare_flag_is_as_important_as_its_real_values_make_it():
    flag = DICE < 0.01
    x = np.column_stack([X[:, :4], flag])
    found = cj.explain(cj.regressor().run(x, 20 * flag + NOISE).state)
    chance_of_differing = 2 * flag.mean() * (1 - flag.mean())
    assert found.importances[4] == pytest.approx(20 * chance_of_differing, rel=0.15)


@pytest.mark.parametrize("rows", [3000, 24_000])
def test_the_made_up_rows_cover_early_and_late_ones_alike(rows):
    x = np.column_stack([np.arange(rows), np.zeros((rows, 4))])
    state = cj.regressor().run(x, np.ones(rows)).state
    values = Drawn.of(state.layout, jax.device_get(state.parts())).rows.x
    quarters, _ = np.histogram(values[:, 0], 4, (-1, rows))
    np.testing.assert_allclose(quarters, len(values) / 4, rtol=0.1)


def test_the_made_up_rows_have_the_skew_the_gaps_and_the_correlations_of_the_real_ones():
    x = np.column_stack([X[:, 0], X[:, 0] + X[:, 1] / 3, np.exp(X[:, 2] / 20), X[:, 3], DICE < 0.1])
    x[DICE > 0.8, 3], x[1000, 0] = np.nan, 2.0**16  # That slip shares a bin with common values.
    state = cj.regressor().run(x, NOISE).state
    found = Drawn.of(state.layout, jax.device_get(state.parts())).rows.x
    levels = [0.05, 0.5, 0.95]
    ours, real = (np.nanquantile(own, levels, axis=0) for own in (found, x))
    assert (np.abs(ours - real) <= 0.05 * (real[-1] - real[0])).all()
    assert np.isnan(found).mean(axis=0) == pytest.approx([0, 0, 0, 0.2, 0], abs=0.02)
    assert np.corrcoef(found[:, :2].T)[0, 1] > 0.9


def test_a_split_earns_what_its_children_won_beyond_their_parent():
    shape, own = TreeShape((2, 2)), RNG.normal(size=8)  # These are the nodes' own log wealths.
    children = {1: [2, 3], 2: [4, 6], 3: [5, 7]}
    weighted, log_betas = own.copy(), np.zeros(8)
    for node in (3, 2, 1):
        below = weighted[children[node]].sum()
        log_betas[node], weighted[node] = (
            own[node] - below,
            np.logaddexp(own[node], below) - np.log(2),
        )
    expected = [own[pair].sum() - own[node] for node, pair in children.items()]
    np.testing.assert_allclose(_earnings(shape, log_betas)[1:4], expected)


def test_inverse_agrees_with_lapack(x64):
    matrix = X[:3].T @ X[:3]  # The matrix alone is singular.
    np.testing.assert_allclose(inverse(matrix, 1.0), np.linalg.inv(matrix + np.eye(5)), atol=1e-9)


def test_the_slope_of_a_trend_does_not_wither_as_its_unit_grows():
    rng, time = np.random.default_rng(0), np.arange(6000)
    x = np.column_stack([rng.normal(size=(6000, 4)), time])
    means = x @ [2, -1, 1, 3, 0.05]
    model = cj.regressor()
    state = model.run(x[:5000], means[:5000] + rng.normal(size=5000)).state
    assert np.abs(model.predict(state, x[5000:]) - means[5000:]).mean() < 0.5
