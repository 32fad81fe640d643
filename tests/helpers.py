"""Inputs, assertions and slow, plain oracles that the tests share."""

import itertools
import math
import os
import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj

AXIS = cj.axis_quantizer(0)
TREE = cj.ctw(2, AXIS)  # A test that needs any one learner takes this, and so shares its programs.
REPRODUCE = "reproduce {} --out results"  # The docs show this command, and test_cli.py runs it.
has_outliers = pytest.mark.filterwarnings("ignore:y has .* far beyond the other targets")


def gradients(rounds=60, dim=3, seed=0):
    """In the unit ball, with a sign that tends to alternate."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rounds, dim))
    rows[:, 0] += np.where(np.arange(rounds) % 2, 1.5, -1.0)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) * rng.uniform(0.3, 1, (rounds, 1))


def regression(rounds=60, dim=3, seed=0):
    x = gradients(rounds, dim, seed)
    return x, x @ np.arange(1.0, dim + 1) + np.random.default_rng(seed).normal(size=rounds)


def play(learner, grads, /, **options):
    start = np.zeros(grads.shape[1:], grads.dtype)
    return cj.run(learner, cj.losses.linear, start, grads, actions=True, **options)


def state_after(learner, grads, side=None, state=None):
    """The state after at most 60 rounds, from the program that `play` has for 60.

    The other rounds get a NaN gradient, which the conformance tests show to leave no trace.
    """
    missing = 60 - len(grads)
    grads = np.pad(grads, [(0, missing), (0, 0)], constant_values=np.nan)
    if side is not None:
        side = np.concatenate([side, np.repeat(side[:1], missing, axis=0)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".* skipped {missing} rounds .* NaN")
        state = play(learner, grads, side=side, state=state).state
    return state.replace(skipped=state.skipped - missing)


def slow(*values):
    """A case of a parametrized test that needs programs of its own, for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def benchmark(*values):
    """A case of a slow test that only `make test-benchmarks` runs."""
    return pytest.param(*values, marks=pytest.mark.benchmark)


def slow_but_for(cases, *quick):
    """The `cases` of a parametrized test, of which `make test` runs only the `quick` ones."""
    assert set(quick) <= set(cases)
    return [case if case in quick else slow(case) for case in cases]


def assert_same(a, b):
    chex.assert_trees_all_equal_structs(a, b)
    chex.assert_trees_all_equal(*(jax.tree.map(np.asarray, tree) for tree in (a, b)), strict=True)


def assert_close(a, b, tolerance=1e-4):
    """Compares the leaves in order, so a list of expected values may stand for any pytree."""
    leaves = ([np.asarray(leaf) for leaf in jax.tree.leaves(tree)] for tree in (a, b))
    chex.assert_trees_all_close(*leaves, rtol=tolerance, atol=tolerance)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def python(*arguments, env=None, **options):
    """Runs Python in a new process, and returns what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=900,
        **options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def psi(coins):
    t, x = len(coins), np.linalg.norm(np.sum(coins, axis=0))
    gammas = math.lgamma((t + x + 1) / 2) + math.lgamma((t - x + 1) / 2) - math.lgamma(t + 1)
    return 2.0**t * math.exp(gammas) / math.pi


def all_trees(depth, suffix=""):
    """Every suffix tree of at most `depth`, with its CTW prior."""
    if len(suffix) == depth:
        return [([suffix], 1.0)]
    splits = itertools.product(all_trees(depth, "+" + suffix), all_trees(depth, "-" + suffix))
    return [([suffix], 0.5)] + [(a + b, 0.5 * v * w) for (a, v), (b, w) in splits]


def brute_force(trees, grads, axis=0):
    """The actions of the mixture over `trees` with wealth 1, and each tree's final weight."""
    past, seen, wealth, actions = "+" * 8, {}, 1.0, []

    def weights():
        return np.array([w * math.prod(psi(seen.get(s, [])) for s in tree) for tree, w in trees])

    for grad in grads:
        active = [next(s for s in tree if past.endswith(s)) for tree, _ in trees]
        coins = [seen.get(s, []) for s in active]
        bets = [sum(own, 0 * grad) / (len(own) + 1) for own in coins]
        actions.append(wealth * np.average(bets, axis=0, weights=weights()))
        wealth -= grad @ actions[-1]
        for suffix in set(active):
            seen.setdefault(suffix, []).append(-grad)
        past += "+" if grad[axis] >= 0 else "-"
    return np.array(actions), weights()


class Momentum(cj.Learner):
    """A user's own learner, which takes no care of skipped rounds."""

    rate: float

    def start(self, dim, dtype):
        return {"offset": jnp.zeros(dim, dtype), "velocity": jnp.zeros(dim, dtype)}

    def offset(self, memory, cue):
        return memory["offset"]

    def learn(self, memory, feedback):
        velocity = 0.5 * memory["velocity"] + feedback.reward(1.0)
        offset = memory["offset"] + self.rate * velocity
        return {"offset": offset, "velocity": velocity}, feedback.exceeds(1.0)


# One of every kind of learner. Those named "side" take it from `side_for`.
LEARNERS = {
    "kt": cj.kt(),
    "kt-auto": cj.kt(max_grad_norm="auto"),
    "kt-markov": cj.kt(cj.markov(2, AXIS)),
    "kt-suffixes": cj.kt(cj.suffix_tree(["+", "+-", "--"], AXIS)),
    "kt-side": cj.kt(cj.given(2)),
    "ctw-0": cj.ctw(0, AXIS),
    "ctw": cj.ctw(3, cj.sign_quantizer(np.array([1.0, 0.5, 0.0]))),
    "ctw-side": cj.ctw(2),
    "forest": cj.forest(2),
    "forest-addition": cj.forest(2, cj.random_quantizers(2, 3), "addition"),
    "mixture": cj.mixture([cj.kt(), cj.mixture([cj.ctw(1, AXIS), cj.forest(1)])], [1, 3]),
    "addition": cj.addition([cj.ogd(0.1), cj.addition([cj.ctw(1, AXIS), cj.adanormal()])]),
    "ogd": cj.ogd(0.3, cj.markov(1, AXIS)),
    "dfeg-side": cj.dfeg(cj.given(2)),
    "adanormal": cj.adanormal(cj.markov(1, AXIS)),
    "tree_addition": cj.tree_addition(cj.kt(), 2, AXIS),
    "tree_addition-nested": cj.tree_addition(cj.ctw(1, cj.axis_quantizer(1)), 1, AXIS),
    "own": Momentum(0.1),
    "ctw-three": cj.ctw(2, cj.bin_quantizer(0, [-0.25, 0.25]), symbols=3),
    "given_ctw-side": cj.given_ctw([2, 3]),
    "normalized": cj.normalized(cj.ctw(1, AXIS)),
    "forest-memory": cj.forest(1, [cj.bin_quantizer(0, [-0.2, 0.2])] * 2, symbols=3, memory=20),
}


def side_for(learner, rounds):
    """Booleans serve both as symbols and as one of two states."""
    if "given_ctw" in learner.name:
        return np.arange(rounds)[:, None] % [2, 3]
    return np.arange(rounds) % 3 == 0 if learner.takes_side else None


# From 16 series on, a forecaster plays them side by side, in programs that only slow tests compile.
few_or_many = pytest.mark.parametrize(
    "count", [15, pytest.param(20, marks=[pytest.mark.slow, pytest.mark.long_loop])]
)


def shop(rows=600):
    """An hourly table with numbers, text, dates, gaps and a column that starts late."""
    rng, hours = np.random.default_rng(0), np.arange(rows)
    price, town = rng.normal(20, 5, rows).round(4), rng.integers(3, size=rows)
    sales = 2000 - 30 * price + 100 * town + 300 * (hours % 24 > 8) + rng.normal(0, 10, rows)
    return pd.DataFrame(
        {
            "when": pd.date_range("2024-01-10", periods=rows, freq="h"),
            "price": np.where(hours % 50 == 7, np.nan, price),
            "town": np.array(["Zürich", "=São Paulo", "Oslo"])[town],
            "shift": np.where(hours % 24 > 8, "day", "night"),
            "late": np.where(hours < 100, np.nan, hours % 5),
            "sales": np.where(hours % 70 == 9, np.nan, sales.round(2)),
        }
    )
