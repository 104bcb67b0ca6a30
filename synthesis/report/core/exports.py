"""Results as files for other programs. Each is written atomically."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplatoon.files import atomic_file, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_json(path: Path, value: Any) -> None:
    """Strict JSON: arrays become lists, and what is not finite becomes null."""
    write_text(path, json.dumps(_strict(value), indent=2, allow_nan=False) + "\n")


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Numbers keep every digit, and what is not finite is left empty."""
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_csv_entry, headings))
        writer.writerows(map(_csv_entry, row) for row in rows)
        text.detach()


def _csv_entry(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else ""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return value


def write_npz(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def write_mat(path: Path, arrays: Mapping[str, Any]) -> None:
    """For MATLAB and Octave. Vectors become columns."""
    from scipy.io import savemat

    with atomic_file(path) as file:
        savemat(file, dict(arrays), oned_as="column")


def write_figure(path: Path, figure: "Figure") -> None:
    """The suffix of `path` chooses the format."""
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=200)
