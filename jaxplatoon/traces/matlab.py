"""The arrays of a MATLAB file, as the rows that a CSV file would hold."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.traces import headings

Arrays = dict[str, Float[np.ndarray, "row column"]]


def matlab_records(data: bytes, path: Path) -> tuple[list[tuple[int, list[str]]], Arrays, Arrays]:
    """Numbered rows of the arrays that share a length; those arrays; and the ones left out."""
    arrays = dict(_arrays("", _load(data, path)))
    by_length: dict[int, Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        by_length[len(array)][name] = array
    if not by_length:
        raise InputError(
            f"{path}: holds no array of numbers. Save plain vectors, or a matrix with a column "
            "for each signal; a table or a timeseries object cannot be read."
        )

    def merit(length: int) -> tuple[bool, bool, int]:
        names = by_length[length]
        return any(map(headings.names_speed, names)), any(map(headings.names_time, names)), length

    used = by_length[max(by_length, key=merit)]
    rows = np.hstack(list(used.values())).tolist()
    records = [(n, [f"{x!r}".removesuffix(".0") for x in row]) for n, row in enumerate(rows, 1)]
    unused = {name: array for name, array in arrays.items() if name not in used}
    return [(0, _headings(used)), *records], used, unused


def _headings(arrays: Arrays) -> list[str]:
    """A lone matrix has none, but its name may state the unit, as `cyc_mph` does."""
    (name, first), *others = arrays.items()
    if first.shape[1] > 1 and not others:
        return [f"# unit: {unit}"] if (unit := headings.speed_unit(name)) else []
    return [
        name if array.shape[1] == 1 else f"{name}_{column + 1}"
        for name, array in arrays.items()
        for column in range(array.shape[1])
    ]


def _load(data: bytes, path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # slow to import, and seldom needed

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: is in MATLAB's format 7.3. Save it again with save(..., '-v7').")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of variables that cannot be read, and are not used
            size = sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data)))
            if size <= limits.WORKBOOK_CELLS:
                return loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # a damaged file fails in zlib, NumPy or SciPy's own ways
        raise InputError(
            f"{path}: is not a readable MATLAB file ({type(error).__name__}). Save it again."
        ) from None
    raise InputError(f"{path}: holds more than {limits.WORKBOOK_CELLS:,} numbers. Save a part.")


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Float[np.ndarray, "row column"]]]:
    """Those of real numbers, in structs too. Samples run along the longer side."""
    if isinstance(value, dict):
        for field, entry in value.items():
            if not field.startswith("__"):
                yield from _arrays(f"{name}.{field}" if name else field, entry)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        array = value.reshape(len(value), -1).astype(float)
        if value.ndim <= 2:
            yield name, array if len(array) >= array.shape[1] else array.T
