"""Online learning with no learning rate: coin betting with side information, in JAX.

The learners are those of Ryu, Bhatt and Kim, "Parameter-free Online Linear Optimization with Side
Information via Universal Coin Betting" (AISTATS 2022), https://arxiv.org/abs/2202.02406.

The names below are the public interface, together with those of `ctw_jax.estimators` and
`ctw_jax.forecast`. All else is private. docs/architecture.md is a guide to the files.
"""

from ctw_jax import datasets, losses
from ctw_jax._support.checks import BadInputWarning
from ctw_jax.analysis.bounds import context_states, regret, regret_and_bound, regret_bound
from ctw_jax.analysis.explanation import Explanation, explain
from ctw_jax.analysis.features import ModelExplanation
from ctw_jax.analysis.plots import plot_explanation
from ctw_jax.checkpoint import CheckpointError, load, load_metadata, save
from ctw_jax.conformal import Intervals, intervals
from ctw_jax.contexts.base import Context
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.given import given
from ctw_jax.contexts.history import markov
from ctw_jax.contexts.quantizers import (
    axis_quantizer,
    bin_quantizer,
    random_quantizers,
    sign_quantizer,
)
from ctw_jax.contexts.suffixes import suffix_tree
from ctw_jax.learners.base import Learner
from ctw_jax.learners.baselines import adanormal, dfeg, ogd
from ctw_jax.learners.betting import log_potential, log_wealth
from ctw_jax.learners.combine import addition, mixture, mixture_weights
from ctw_jax.learners.ctw import ctw, given_ctw
from ctw_jax.learners.forest import forest
from ctw_jax.learners.kt import kt
from ctw_jax.learners.normalized import normalized
from ctw_jax.learners.per_state import tree_addition
from ctw_jax.learners.state import State
from ctw_jax.models.model import Model, ModelResult, classifier, regressor
from ctw_jax.models.state import ModelState
from ctw_jax.optim.adapter import as_optax
from ctw_jax.optim.optimizer import OptimizerState, optimizer
from ctw_jax.optim.rate_free.state import RateFreeState
from ctw_jax.optim.rate_free.transformation import ctw_adam, ctw_soap, rate_free
from ctw_jax.running.driver import run, stream
from ctw_jax.running.scan import Result

__version__ = "0.2.0"

__all__ = [
    "BadInputWarning",
    "CheckpointError",
    "Context",
    "Explanation",
    "Feedback",
    "Intervals",
    "Learner",
    "Model",
    "ModelExplanation",
    "ModelResult",
    "ModelState",
    "OptimizerState",
    "RateFreeState",
    "Result",
    "State",
    "adanormal",
    "addition",
    "as_optax",
    "axis_quantizer",
    "bin_quantizer",
    "classifier",
    "context_states",
    "ctw",
    "ctw_adam",
    "ctw_soap",
    "datasets",
    "dfeg",
    "explain",
    "forest",
    "given",
    "given_ctw",
    "intervals",
    "kt",
    "load",
    "load_metadata",
    "log_potential",
    "log_wealth",
    "losses",
    "markov",
    "mixture",
    "mixture_weights",
    "normalized",
    "ogd",
    "optimizer",
    "plot_explanation",
    "random_quantizers",
    "rate_free",
    "regressor",
    "regret",
    "regret_and_bound",
    "regret_bound",
    "run",
    "save",
    "sign_quantizer",
    "stream",
    "suffix_tree",
    "tree_addition",
]
