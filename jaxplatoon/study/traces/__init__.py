"""Recorded speeds and attacks."""

import dataclasses
from pathlib import Path

import numpy as np


@dataclasses.dataclass(frozen=True)
class SpeedTrace:
    time: list[float]
    speed: list[float]
    notes: list[str]


@dataclasses.dataclass(frozen=True)
class Recording:
    time: list[float]
    columns: dict[str, list[float]]
    notes: list[str]


def read_recording(path: Path, *, time_unit: str | None = None) -> Recording:
    table = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    time, *names = table.dtype.names or ()
    return Recording(table[time].tolist(), {name: table[name].tolist() for name in names}, [])


def read_speed_trace(
    path: Path,
    *,
    column: str | int | None = None,
    time_column: str | int | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    smoothing: float | None = None,
) -> SpeedTrace:
    recording = read_recording(path)
    return SpeedTrace(recording.time, next(iter(recording.columns.values())), [])
