"""Refuses work that would exhaust the memory of the machine or of its GPUs, before it starts."""

import contextlib
import os
import sys
from pathlib import Path

import jax

from jaxplatoon.errors import InputError

USABLE = 0.8
"""The share of a memory that work may be planned to fill."""


def memory_bytes() -> float:
    """The machine's memory, its container's share, or what `ulimit` leaves. It may be infinite."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if sys.platform == "linux":
        import resource

        # These limits count address space, of which JAX's threads and libraries hold gigabytes.
        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with contextlib.suppress(OSError):
                    pages = int(Path("/proc/self/statm").read_text().split()[column])
                    limit -= pages * resource.getpagesize()
                limits.append(max(limit, 0))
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
            f"{work} would take about {_gigabytes(needed)}, and {owner} has "
            f"{_gigabytes(available)}. {advice}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"
