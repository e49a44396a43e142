"""Warnings and exceptions of the library's own. Bad arguments raise ValueError or TypeError."""

import os
import sys
import warnings
from types import FrameType


class ConvergenceWarning(UserWarning):
    """A result missed its target. The message says what to change."""


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""


def warn_unconverged(message: str) -> None:
    """Issue a ConvergenceWarning that points at the caller's line, however deep we are."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
