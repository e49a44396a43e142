"""Imports what only an extra installs."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"this needs {module}: install gpurandla with the extra '{extra}'"
        ) from None
