"""Estimators that earlier releases pickled name this class by this module's path."""

from ctw_jax.models.rule.terms.inherited import Inherited

__all__ = ["Inherited"]
