"""The paper's two data sets, and a synthetic source whose tree is known."""

from ctw_jax.datasets.files import DatasetError
from ctw_jax.datasets.synthetic import TreeSource, tree_source
from ctw_jax.datasets.uci import beijing, metro

__all__ = ["DatasetError", "TreeSource", "beijing", "metro", "tree_source"]
