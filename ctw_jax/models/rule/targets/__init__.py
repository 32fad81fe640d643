"""The kinds of target. `base.py` has the interface that they share."""

from ctw_jax.models.rule.targets.base import CARE, Errors, Fits, Target
from ctw_jax.models.rule.targets.count import Count
from ctw_jax.models.rule.targets.label import Label
from ctw_jax.models.rule.targets.number import UNIT, Number, typical_error

__all__ = ["CARE", "UNIT", "Count", "Errors", "Fits", "Label", "Number", "Target", "typical_error"]
