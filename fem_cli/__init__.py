"""Finite element experiments: `run` one config, or `compare` its variations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_cli.errors import InputError
from fem_cli.version import __version__

if TYPE_CHECKING:
    from fem_cli.api import Run, compare, run

__all__ = ["InputError", "Run", "__version__", "compare", "run"]


def __getattr__(name: str) -> Any:
    # The API pulls in SciPy, which `fem --help` must not wait for.
    if name in __all__:
        return getattr(import_module("fem_cli.api"), name)
    raise AttributeError(f"module 'fem_cli' has no attribute {name!r}")
