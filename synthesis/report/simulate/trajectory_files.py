"""A trajectory in each of the formats that `simulate` writes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxplatoon.errors import InputError
from synthesis.report.core.exports import write_csv, write_mat, write_npz

_COMPONENTS = ("position", "speed", "acceleration")
_GUARD = ("sensor_gap", "sensor_speed", "alarm", "intervening")
_LARGEST_MAT_ARRAY = 2**31


def write_trajectory(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """The suffix of `path` chooses the format."""
    {".npz": write_npz, ".mat": _write_mat, ".csv": _write_csv}[path.suffix](path, arrays)


def _write_mat(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    if max(array.nbytes for array in arrays.values()) >= _LARGEST_MAT_ARRAY:
        raise InputError("--export mat: the format holds 2 GB an array. Lengthen run.output_step.")
    # MATLAB refuses arithmetic that mixes integer arrays with doubles.
    write_mat(path, {name: np.asarray(array, float) for name, array in arrays.items()})


def _write_csv(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    vehicles = range(arrays["state"].shape[1])
    links = [f"{receiver}_{sender}" for receiver, sender in arrays["links"]]
    outputs = [f"auxiliary{k + 1}" for k in range(arrays["auxiliary_attack"].shape[-1])]
    columns = {"time": ["time"], "mode": ["mode"]}
    columns["state"] = [f"{part}_{vehicle}" for vehicle in vehicles for part in _COMPONENTS]
    for name in ("command", "gap", "tracking_error"):
        columns[name] = [f"{name}_{follower}" for follower in vehicles[1:]]
    for prefix, parts in (("", _COMPONENTS), ("auxiliary_", outputs)):
        for name in ("attack", "estimate"):
            columns[prefix + name] = [f"{name}_{part}_{link}" for link in links for part in parts]
    for name in (name for name in _GUARD if name in arrays):
        columns[name] = [f"{name}_{follower}" for follower in vehicles[1:]]
    rows = (
        [1 * value for name in columns for value in arrays[name][sample].ravel().tolist()]
        for sample in range(arrays["time"].size)
    )
    write_csv(path, [heading for headings in columns.values() for heading in headings], rows)
