"""The arrays of a MATLAB file as one table, or as several if they have clocks of their own."""

import dataclasses
import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.traces import columns, headings
from jaxplatoon.traces.arrays import MOST_ROWS, ArrayTable, Values
from jaxplatoon.traces.formats import File
from jaxplatoon.traces.packed import BLOCK_BYTES, read_start, too_large
from jaxplatoon.traces.rows import Row
from jaxplatoon.traces.table import Table

_MOST_COLUMNS = 10_000


@dataclasses.dataclass(frozen=True)
class _Array:
    """A matrix in memory or in the file, whose samples run along `axis`."""

    data: Any
    axis: int

    @property
    def length(self) -> int:
        return self.data.shape[self.axis]

    @property
    def width(self) -> int:
        return math.prod(self.data.shape) // self.length

    def column(self, index: int, most: int | None = None) -> Float[np.ndarray, " row"]:
        place = (slice(most), index)[: len(self.data.shape)]
        return np.asarray(self.data[place[::-1] if self.axis else place], float)


Arrays = dict[str, _Array]


def load(file: File) -> Table | list[Table]:
    is_hdf5 = read_start(file.content, 10).startswith((b"MATLAB 7.3", b"\x89HDF"))
    found = _hdf5_arrays(file) if is_hdf5 else _arrays("", _variables(file))
    arrays = {name: array for name, array in found if array.width <= _MOST_COLUMNS}
    if not arrays:
        raise InputError(
            f"{file.path}: holds no array of numbers. Save plain vectors, or a matrix with a "
            "column for each signal; a table or a timeseries object cannot be read."
        )
    reading, timed = file.reading, _timed_groups(arrays)
    is_one_table = reading.by_number or reading.time_column or reading.where or reading.step
    if timed[1:] and not is_one_table:
        known = {*_clocks(arrays), *(name for group in timed for name in group)}
        unused = [name for name in arrays if name not in known]
        doubts = (f"left out {_listed(unused)}, with no time of the same length.",) * bool(unused)
        return [_timed_table(file, group, doubts) for group in timed]
    used = max(_by_length(arrays), key=_merit)
    unused = [name for name in arrays if name not in used]
    doubts = (f"left out {_listed(unused)}, of another length than what is used.",) * bool(unused)
    table = _table(file, used, f"MATLAB, {_listed(list(used))}", doubts)
    (name, first), *others = used.items()
    if first.width == 1 or others:
        return table
    # A lone matrix has no headings, but its name may state the unit, as `cyc_mph` does.
    above = [Row(0, [f"# unit: {unit}"])] if (unit := headings.speed_unit(name)) else []
    return dataclasses.replace(table, headings=[""] * first.width, preamble=above)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12])


def _by_length(arrays: Arrays) -> list[Arrays]:
    groups: dict[int, Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        groups[array.length][name] = array
    return list(groups.values())


def _merit(group: Arrays) -> tuple[bool, bool, int]:
    length = next(iter(group.values())).length
    return any(map(headings.names_speed, group)), any(map(headings.names_time, group)), length


def _clocks(group: Arrays) -> list[str]:
    return [name for name, array in group.items() if array.width == 1 and _names_clock(name)]


def _names_clock(name: str) -> bool:
    """Such as `time`, `t_speed` or `vel.time`."""
    field = name.rpartition(".")[2]
    leads = headings.plain(field).partition(" ")[0] in ("t", "time") and not headings.names_span(
        field
    )
    return headings.names_clock(field) or (leads and not headings.speed_unit(field))


def _timed_groups(arrays: Arrays) -> list[Arrays]:
    """Each [time, value] matrix, each struct with a time, and the rest by their length."""
    groups = []
    for alike in _by_length(arrays):
        clocks = _clocks(alike)
        structs = sorted({name.rpartition(".")[0] + "." for name in clocks}, key=len, reverse=True)
        members: dict[str, Arrays] = defaultdict(dict)
        for name, array in alike.items():
            struct = next((each for each in structs if name.startswith(each)), "")
            own = [alike[clock] for clock in clocks if clock.startswith(struct)]
            if _starts_with_time(array, own):
                groups.append({name: array})
            else:
                members[struct][name] = array
        groups += [each for each in members.values() if 0 < len(_clocks(each)) < len(each)]
    return groups


def _starts_with_time(array: _Array, clocks: list[_Array]) -> bool:
    """Beside a vector of times, a first column that rises may be a distance."""
    if array.width == 1 or columns.rising_share(first := array.column(0, 2000)) < 0.5:
        return False
    return not clocks or any(np.allclose(first, clock.column(0, 2000)) for clock in clocks)


def _timed_table(file: File, group: Arrays, doubts: tuple[str, ...]) -> Table:
    table = _table(file, group, "MATLAB", doubts)
    (name, first), *others = group.items()
    if others:
        return table
    values = [name] if first.width == 2 else table.headings[1:]
    aliases = [[heading] for heading in table.headings]
    return dataclasses.replace(table, headings=["time", *values], aliases=aliases)


def _table(file: File, arrays: Arrays, form: str, doubts: tuple[str, ...]) -> ArrayTable:
    places = [(name, array, n) for name, array in arrays.items() for n in range(array.width)]
    if (length := places[0][1].length) > MOST_ROWS:
        raise InputError(f"{file.path}: an array has more than {MOST_ROWS:,} rows. Save a part.")

    @functools.lru_cache(maxsize=8)
    def read(column: int) -> Values:
        _, array, index = places[column]
        with file.refusing_damage():
            return Values(array.column(index))

    names = [name if array.width == 1 else f"{name}_{n + 1}" for name, array, n in places]
    return ArrayTable(
        path=file.path,
        form=form,
        headings=names,
        warnings=doubts,
        read=read,
        kept=np.arange(length),
    )


def _variables(file: File) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # slow to import, and seldom needed

    path = file.path
    if file.content.stat().st_size > limits.TRACE_BYTES:
        megabytes = limits.TRACE_BYTES // 1_000_000
        raise InputError(f"{path}: is larger than the limit of {megabytes} MB. Save it as -v7.3.")
    try:
        with warnings.catch_warnings(), file.content.open("rb") as stream:
            warnings.simplefilter("ignore")  # of variables that cannot be read, and are not used
            if sum(math.prod(shape) for _, shape, _ in whosmat(stream)) <= limits.WORKBOOK_CELLS:
                return loadmat(stream, simplify_cells=True)
    except Exception as error:  # a damaged file fails in zlib, NumPy or SciPy's own ways
        raise InputError(
            f"{path}: is not a readable MATLAB file ({type(error).__name__}). Save it again."
        ) from None
    raise InputError(f"{path}: holds more than {limits.WORKBOOK_CELLS:,} numbers. Save a part.")


def _arrays(name: str, value: Any) -> Iterator[tuple[str, _Array]]:
    """Those of real numbers, in structs too. Samples run along the longer side."""
    if isinstance(value, dict):
        for field, entry in value.items():
            if not field.startswith("__"):
                yield from _arrays(f"{name}.{field}" if name else field, entry)
    elif isinstance(value, np.ndarray) and _is_series(value):
        yield name, _Array(value, int(np.argmax(value.shape)))


def _is_series(value: Any) -> bool:
    shape = value.shape or ()
    return value.dtype.kind in "biuf" and len(shape) <= 2 and math.prod(shape) > 1


def _hdf5_arrays(file: File) -> list[tuple[str, _Array]]:
    """Format 7.3 is HDF5, with each matrix transposed. Nothing is read until it is chosen."""
    import h5py

    found = []

    def collect(name: str, node: Any) -> None:
        if name.startswith("#") or not isinstance(node, h5py.Dataset) or not _is_series(node):
            return
        # Texts, objects, empty arrays and the parts of a sparse one are stored as numbers too.
        marks = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        if is_text or marks & {*node.attrs, *node.parent.attrs} or node.external or node.is_virtual:
            return
        if math.prod(node.chunks or ()) * node.dtype.itemsize > BLOCK_BYTES:
            raise too_large(file.path, BLOCK_BYTES)
        axis = int(len(node.shape) == 2 and node.shape[1] >= node.shape[0])
        found.append((name.replace("/", "."), _Array(node, axis)))

    file.stack.enter_context(h5py.File(file.content, "r")).visititems(collect)
    return found
