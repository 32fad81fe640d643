"""Estimators that earlier releases pickled name these classes by this module's path."""

from ctw_jax.models.rule.targets import Label, Number

__all__ = ["Label", "Number"]
