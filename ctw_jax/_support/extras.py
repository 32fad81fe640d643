"""Imports of the libraries that only the extras install."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """A library outside the core dependencies is needed and not installed."""

    def __init__(self, module: str | None, extra: str) -> None:
        super().__init__(
            f"this needs {module}, which comes with the `{extra}` extra of ctw_jax: "
            f'run `pip install ".[{extra}]"` in its source folder'
        )


def require(module: str, extra: str = "cli") -> ModuleType:
    """Imports `module`, or says to install the `extra` that has it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(error.name, extra) from error
