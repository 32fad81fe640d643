"""Imports of the libraries that only the extras install."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """A library outside the core dependencies is needed and not installed."""

    def __init__(self, module: str | None) -> None:
        super().__init__(
            f"this needs {module}, which comes with the `cli` extra of ctw_jax: "
            'run `pip install ".[cli]"` in its source folder'
        )


def require(module: str) -> ModuleType:
    """Imports `module`, or says which extra to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(error.name) from error
