"""Refuse work that would not fit in memory, before it starts."""

from __future__ import annotations

import os
from pathlib import Path

from wdrc_dsl.errors import SolveError

_USABLE_SHARE = 0.8
_ASSUMED_BYTES = 16e9  # where the system does not say


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work that would take `size` bytes, if the machine lacks them."""
    limit = _available_bytes()
    if size > _USABLE_SHARE * limit:
        raise SolveError(
            f"the problem is too large: {what} need about {size / 1e9:,.1f} GB of memory, and "
            f"this machine has {limit / 1e9:.1f} GB. {advice}"
        )


def _available_bytes() -> float:
    limits = []
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits, default=_ASSUMED_BYTES)
