"""Warnings about input that was read, but under an assumption the user should know of."""

import warnings


class InputWarning(UserWarning):
    """A file was read under an assumption that the message states."""


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=2)
