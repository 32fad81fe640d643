import jax
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax.potential import log_kt_potential

from helpers import AXIS, gradients, play, slow, slow_but_for

pytestmark = pytest.mark.usefixtures("x64")
SOURCE = cj.datasets.tree_source(400, dim=1, tree={"+": 0.35, "+-": 0.7, "--": 0.45})
TRUE_TREE = cj.suffix_tree(list(SOURCE.tree), AXIS)
CASES = {
    "kt": (cj.kt(init_wealth=0.1), None),
    "product": (cj.kt(TRUE_TREE), TRUE_TREE),
    "product, static competitor": (cj.kt(cj.markov(1, AXIS)), None),
    "mixture": (cj.mixture([cj.kt(cj.markov(d, AXIS)) for d in range(3)], [5, 3, 1]), TRUE_TREE),
    "ctw": (cj.ctw(4, AXIS), TRUE_TREE),
    "ctw, markov competitor": (cj.ctw(2, AXIS, max_grad_norm=2.0), cj.markov(2, AXIS)),
    "forest": (cj.forest(3), TRUE_TREE),
}


def regret_and_bound(learner, context, grads, size):
    """Against the hardest competitor whose points have norm `size`."""
    states = cj.context_states(context, grads)
    sums = np.stack([-grads[states == s].sum(axis=0) for s in range(states.max() + 1)])
    points = size * sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300)
    regret = cj.regret(grads, play(learner, grads).actions, points, states)
    return regret, cj.regret_bound(learner, grads, points, states)


def test_sixty_heads_in_a_hundred():
    """The example on which the paper's closed form, 2.55, is too small."""
    grads = np.tile([[-1.0], [1.0], [-1.0], [1.0], [-1.0]], (20, 1))
    regret, bound = regret_and_bound(cj.kt(), None, grads, 0.2)
    assert regret == pytest.approx(4.40, abs=0.005)
    assert regret < bound < 4.5


@pytest.mark.parametrize("case", slow_but_for(CASES, "ctw"))
def test_bounds_hold_and_are_within_five_times_a_real_regret(case):
    sequences = [SOURCE.gradients, gradients(400, dim=1), np.ones((400, 1)), gradients(400, dim=2)]
    sequences += [np.random.default_rng(seed).choice([-1.0, 1.0], (400, 1)) for seed in range(3)]
    shares = []
    for grads in sequences:
        for size in (0, 0.01, 1, 100):
            regret, bound = regret_and_bound(*CASES[case], grads, size)
            assert regret <= bound * (1 + 1e-9)
            shares += [regret / bound] if size >= 1 else []
    assert max(shares) > 0.2


@pytest.mark.parametrize("u", [0.0, 0.01, 3.0, 1e6])
def test_the_bound_is_the_fenchel_dual(u):
    x = np.linspace(0, 30, 300_001)
    dual = float(np.max(x * u - 0.5 * np.exp(jax.jit(log_kt_potential)(30.0, x))))
    bound = cj.regret_bound(cj.kt(init_wealth=0.5), np.zeros(30), u)
    assert bound == pytest.approx(0.5 + dual, rel=1e-6)


def test_ctw_pays_the_trees_prior():
    """Each of its five nodes chose, at even odds, whether to split."""
    grads, points = SOURCE.gradients, np.array([[1.0], [-2.0], [0.5]])
    states = cj.context_states(TRUE_TREE, grads)
    alone = cj.regret_bound(cj.kt(TRUE_TREE, 2.0**-5), grads, points, states) - 2.0**-5
    assert cj.regret_bound(cj.ctw(3, AXIS), grads, points, states) - 1 == pytest.approx(alone)


def test_given_states():
    grads = gradients()
    side = grads[:, 0] > 0
    points, learner = np.array([[1.0, 0, 0], [-1.0, 0, 0]]), cj.kt(cj.given(2))
    states = cj.context_states(cj.given(2), grads, side)
    assert cj.regret(grads, 0 * grads, points, states) == pytest.approx(np.abs(grads[:, 0]).sum())
    regret = cj.regret(grads, play(learner, grads, side=side).actions, points, states)
    assert regret <= cj.regret_bound(learner, grads, points, states, side=side)


@pytest.mark.parametrize(
    ("learner", "scale", "message"),
    [
        (cj.ctw(1, AXIS), 1, "cannot tell the competitor's states apart"),
        (cj.ctw(2, AXIS), 2, "no longer than max_grad_norm"),
        (cj.ogd(1), 1, "must be one bettor"),
        (cj.kt(max_grad_norm="auto"), 1, "fixed max_grad_norm"),
    ],
)
def test_no_bound_is_given_where_none_holds(learner, scale, message):
    states = cj.context_states(TRUE_TREE, SOURCE.gradients)
    with pytest.raises((TypeError, ValueError), match=message):
        cj.regret_bound(learner, scale * SOURCE.gradients, np.ones((3, 1)), states)


def test_regret_and_bound_take_one_competitor_wherever_the_start_is():
    grads = np.where(np.arange(400) % 20 < 11, 1.0, -1.0)[:, None]
    result = play_from(10.0, grads)
    regret, bound = cj.regret_and_bound(cj.kt(), result, np.zeros(1))
    assert regret == pytest.approx(np.sum(grads * result.actions))
    assert bound == pytest.approx(cj.regret_bound(cj.kt(), grads, np.array([-10.0])))
    assert 399 < regret < bound


def play_from(start, grads, **options):
    arguments = cj.kt(), cj.losses.linear, np.array([start]), grads
    return cj.run(*arguments, actions=True, grads=True, **options)


def test_regret_and_bound_refuse_a_run_for_which_the_bound_does_not_hold():
    first = play_from(0.0, SOURCE.gradients)
    cases = [
        (cj.kt(), first.replace(grads=None), "grads=True"),
        (cj.kt(init_wealth=2), first, "not that of kt"),
        (cj.kt(), play_from(0.0, SOURCE.gradients, state=first.state), "from a fresh state"),
    ]
    for learner, result, message in cases:
        with pytest.raises(ValueError, match=message):
            cj.regret_and_bound(learner, result, np.ones(1))


def test_wide_trees_pay_their_priors():
    """The root splits in three, and one child in two. Each of those four nodes made a choice."""
    side, grads = np.arange(60)[:, None] % [3, 2], gradients(dim=1)
    states = np.where(side[:, 0] == 2, 2 + side[:, 1], side[:, 0])
    points, learner = np.array([[1.0], [-2.0], [0.5], [3.0]]), cj.given_ctw([3, 2])
    alone = cj.regret_bound(cj.kt(cj.given(4), 2.0**-4), grads, points, states, side=states)
    result = play(learner, grads, side=side, grads=True)
    regret, bound = cj.regret_and_bound(learner, result, points, states, side=side)
    assert bound - 1 == pytest.approx(alone - 2.0**-4)
    assert regret < bound


@pytest.mark.parametrize("count", [slow(1), 16, slow(256)])
def test_the_bound_grows_with_every_state_as_the_docs_say(count):
    states, points = np.arange(1000 * count) % count, np.eye(count, 1)
    learner, grads = cj.kt(cj.given(count)), np.zeros((len(states), 1))
    size = 1000**0.5
    formula = size * np.sqrt(2 * np.log1p(size) + count * np.log1p(1000 * np.pi / 2))
    bound = cj.regret_bound(learner, grads, points, states, side=states)
    assert 0.7 < bound / (1 + min(formula, 1000)) <= 1 + 1e-6


@pytest.mark.slow
def test_a_mixture_can_lose_more_than_one_members_share_of_the_wealth():
    """The paper's dual form allows a regret of at most w W0 = 0.5 against standing still."""
    learner = cj.mixture([cj.kt(), cj.kt(cj.markov(1, AXIS))])
    grads = np.random.default_rng(0).choice([-1.0, 1.0], (1000, 1))
    regret, bound = cj.regret_and_bound(learner, play(learner, grads, grads=True), np.zeros(1))
    assert 0.5 < regret < bound < 1


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_traced_call_is_told_what_to_do(transform):
    calls = {
        "regret_bound": lambda grads: cj.regret_bound(cj.kt(), grads, 0.2),
        "regret": lambda grads: cj.regret(grads, grads, 0.2),
        "context_states": lambda grads: cj.context_states(None, grads),
    }
    for name, call in calls.items():
        with pytest.raises(TypeError, match=f"{name} computes on the host"):
            transform(call)(np.zeros((2, 5)))
