"""Measuring, and printing rows."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Timing:
    """`compilation` is what the first call took beyond the others."""

    result: Any
    seconds: float
    compilation: float


def _once(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def timed(run: Callable[[], Any], patience: float = 1.5) -> Timing:
    """The best of as many repeats as fit in `patience` seconds, and at least one."""
    result, first = _once(run)
    repeats = [_once(run)[1]]
    while sum(repeats) < patience and len(repeats) < 50:
        repeats.append(_once(run)[1])
    return Timing(result, min(repeats), max(first - min(repeats), 0.0))


def print_row(*cells: object) -> None:
    shown = (
        f"{cell:,.0f}"
        if isinstance(cell, float) and cell >= 100
        else f"{cell:.3g}"
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    )
    print("| " + " | ".join(shown) + " |", flush=True)


def print_heading(*names: str) -> None:
    print_row(*names)
    print("|---" * len(names) + "|")
