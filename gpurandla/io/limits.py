"""Sizes in bytes: what the user allows, and what the machine has."""

import os
import re
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

_SIZE = re.compile(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
_UNKNOWN_MEMORY = 8 << 30


def parse_size(name: str, value: Any) -> int:
    size = 0.0
    if isinstance(value, str) and (match := _SIZE.fullmatch(value)):
        power = "kmgt".index(match[2].lower()) + 1 if match[2] else 0
        size = float(match[1]) * (1024 if match[3] else 1000) ** power
    elif isinstance(value, Real) and not isinstance(value, bool):
        size = float(value)
    if not 1 <= size < 2**63:
        raise ValueError(f"{name} must be a number of bytes or a size like '2GB', got {value!r}")
    return int(size)


def format_size(size: float) -> str:
    units = [(1e3**power, unit) for power, unit in enumerate(["B", "kB", "MB", "GB", "TB"])]
    factor, unit = next((pair for pair in reversed(units) if size >= pair[0]), units[0])
    return f"{size / factor:.4g} {unit}"


def available_memory() -> int:
    """What the system could give this process now, within its container's limit."""
    try:
        match = re.search(r"MemAvailable:\s+(\d+)", Path("/proc/meminfo").read_text())
        size = 1024 * int(match[1]) if match else _UNKNOWN_MEMORY
    except OSError:
        known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
        return (
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else _UNKNOWN_MEMORY
        )
    try:
        return min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return size


class Limit(NamedTuple):
    """How much memory reading one file may take."""

    path: Any
    size: int

    @classmethod
    def of(cls, path: Any, max_bytes: Any) -> "Limit":
        return cls(
            path, available_memory() if max_bytes is None else parse_size("max_bytes", max_bytes)
        )

    def check(self, needed: int) -> None:
        if needed > self.size:
            raise ValueError(
                f"{self.path} is too large: it needs {format_size(needed)} of memory or more, and "
                f"the limit is {format_size(self.size)}; most binary formats can be streamed"
            )
