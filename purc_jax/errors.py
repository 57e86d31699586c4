"""The exceptions this package raises on purpose."""

import importlib
from types import ModuleType


class PurcError(Exception):
    """Base of every error that names its cause and needs no traceback."""


class InputError(PurcError, ValueError):
    """A file, an id or an array cannot be used as given."""


class SolveError(PurcError, RuntimeError):
    """A problem has no solution, or a solver did not reach it."""


class MissingExtraError(PurcError, ImportError):
    """A feature needs an optional dependency that is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the purc_jax checkout'
        ) from error
