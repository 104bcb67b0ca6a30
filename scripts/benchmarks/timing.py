"""Measuring, and printing rows."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

MOST_REPEATS = 20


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


def timed_in_turn(runs: Sequence[Callable[[], Any]], patience: float = 3.0) -> list[Timing]:
    """Medians. The runs take turns, so a machine whose speed drifts treats them alike.

    Each is repeated until it has used `patience` seconds, and at least once.
    """
    firsts, repeats = [_once(run) for run in runs], [[] for _ in runs]
    for _ in range(MOST_REPEATS):
        for run, seconds in zip(runs, repeats, strict=True):
            if sum(seconds) < patience:
                seconds.append(_once(run)[1])
    medians = map(statistics.median, repeats)
    return [
        Timing(result, median, max(first - median, 0.0))
        for (result, first), median in zip(firsts, medians, strict=True)
    ]


def timed(run: Callable[[], Any]) -> Timing:
    return timed_in_turn([run])[0]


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
