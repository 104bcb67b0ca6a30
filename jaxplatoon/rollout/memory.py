"""Refuses work that would exhaust the machine's memory, before it starts."""

import contextlib
import os
from pathlib import Path

from jaxplatoon.errors import InputError


def memory_bytes() -> float:
    """The machine's memory, or its container's share. Infinite where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(needed: float, work: str, advice: str) -> None:
    available = memory_bytes()
    if needed > 0.8 * available:
        raise InputError(
            f"{work} would take about {needed / 1e9:,.0f} GB, and this machine has "
            f"{available / 1e9:,.0f} GB. {advice}"
        )
