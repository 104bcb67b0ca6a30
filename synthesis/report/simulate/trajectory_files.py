"""A trajectory in each of the formats that `simulate` writes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxplatoon.columns import columns_of
from jaxplatoon.errors import InputError
from synthesis.report.core.exports import write_csv, write_mat, write_npz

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
    columns = columns_of(arrays)
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
