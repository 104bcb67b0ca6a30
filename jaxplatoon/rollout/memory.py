"""Refuses work that would exhaust the memory of the machine or of its GPUs, before it starts."""

import contextlib
import os
from pathlib import Path

import jax

from jaxplatoon.errors import InputError

USABLE = 0.8
"""The share of a memory that work may be planned to fill."""


def memory_bytes() -> float:
    """The machine's memory, or its container's share. Infinite where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def accelerator_bytes() -> float | None:
    """What JAX may allocate on the smallest local GPU or TPU. None on a CPU, which has the host's.

    JAX's `platform` allocator states no limit, and the host's memory then stands in for it.
    """
    if jax.default_backend() == "cpu":
        return None
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    return min(limit or memory_bytes() for limit in limits)


def require_memory(needed: float, work: str, advice: str) -> None:
    """For arrays on the host."""
    _require(needed, memory_bytes(), "this machine", work, advice)


def require_device_memory(needed: float, work: str, advice: str, devices: int = 1) -> None:
    """For arrays of a compiled program, which are spread over that many devices."""
    if (available := accelerator_bytes()) is None:
        require_memory(needed, work, advice)
    else:
        _require(needed / devices, available, "each device", work, advice)


def _require(needed: float, available: float, owner: str, work: str, advice: str) -> None:
    if needed > USABLE * available:
        raise InputError(
            f"{work} would take about {needed / 1e9:,.0f} GB, and {owner} has "
            f"{available / 1e9:,.0f} GB. {advice}"
        )
