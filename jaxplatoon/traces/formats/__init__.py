"""Tells a file's format by its content. A format only lists signals and reads some of them.

The modules here import the libraries of the extra `logs`, so each loads only for its own files.
"""

import contextlib
import dataclasses
import os
import re
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from jaxplatoon.errors import InputError
from jaxplatoon.traces.layout import read_table
from jaxplatoon.traces.packed import open_unpacked, read_start, refusing_damage
from jaxplatoon.traces.signals import Reading, Store
from jaxplatoon.traces.table import Table

Opened = Table | list[Table] | Store
"""One table, several with a clock each, or signals with a clock each."""


class File(NamedTuple):
    """What a format's `load` is given."""

    path: Path
    """As the user named it."""
    content: Path
    """The same, or an unpacked copy."""
    kind: str
    reading: Reading
    key: str
    stack: contextlib.ExitStack
    """Closes what is opened, once the signals have been read."""

    def refusing_damage(self) -> contextlib.AbstractContextManager[None]:
        return refusing_damage(self.path, self.kind)


class _Format(NamedTuple):
    start: bytes
    """A pattern for the first bytes."""
    kind: str
    module: str
    is_streamed: bool = False


_TEXT = rb"(?:\xef\xbb\xbf)?\s*"
_FORMATS = [
    _Format(rb"(?:MDF     |UnFinMF )\d\.\d", "an MDF file", "mdf"),
    _Format(rb"LOGG..\0\0", "a BLF log", "blf"),
    _Format(rb"#ROSBAG V", "a ROS 1 bag", "bags"),
    _Format(rb"SQLite format 3\0", "a ROS 2 bag", "bags"),
    _Format(rb"\x89MCAP", "an MCAP file", "bags"),
    _Format(rb"PAR1[\0-\x08\x15\x19]", "a Parquet file", "parquet"),
    _Format(rb"MATLAB.{0,513}\0|\x89HDF\r\n", "a MATLAB file", "matlab"),
    _Format(
        _TEXT + rb"(?:(?:date |//)[^\n]*\s+)*base +(?:hex|dec)\b", "an ASC log", "can_text", True
    ),
    _Format(
        _TEXT + rb"\(\d+\.\d+\) +\S+ +[\dA-Fa-f]{3,8}(?:#| +\[)", "a candump log", "can_text", True
    ),
]
_BAG_FOLDER = _Format(b"", "a ROS 2 bag", "bags", True)


def is_bag_folder(path: Path) -> bool:
    notes = path / "metadata.yaml"
    return os.path.isfile(notes) and b"rosbag2_bagfile" in read_start(notes, 1000)  # noqa: PTH113


def open_file(
    path: Path, reading: Reading, key: str, stack: contextlib.ExitStack, *, preview: bool = False
) -> Opened:
    """With `preview`, a text gives only its first rows."""
    if (found := _format_of(path)) is None:
        table = read_table(path, reading.where, preview=preview)
        idle = f"{key}.dbc has no effect, since this is no log of CAN frames."
        doubts = (idle,) * (reading.dbc is not None and not preview)
        return dataclasses.replace(table, warnings=table.warnings + doubts)
    with refusing_damage(path, found.kind):
        module = import_module(f"{__name__}.{found.module}")
        content = path if found.is_streamed else unpacked_copy(path, stack)
        return module.load(File(path, content, found.kind, reading, key, stack))


def open_table(path: Path, key: str, stack: contextlib.ExitStack) -> Table:
    """For what needs all its signals on one clock."""
    found = _format_of(path)
    if found is None or found.module in ("parquet", "matlab"):
        opened = open_file(path, Reading(by_number=True), key, stack)
        assert isinstance(opened, Table)
        return opened
    raise InputError(f"{path}: is {found.kind}, but {key}.file must be a table, such as CSV.")


def _format_of(path: Path) -> _Format | None:
    if is_bag_folder(path):
        return _BAG_FOLDER
    start = read_start(path, 4096)
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{path}: is a tar archive. Unpack it, and name the file or the folder.")
    if re.match(_TEXT + rb"v?can\d+ +[\dA-F]{3,8} +\[\d+\]", start):
        raise InputError(f"{path}: is candump's output with no times. Record with candump -l.")
    return next((each for each in _FORMATS if re.match(each.start, start, re.DOTALL)), None)


def unpacked_copy(path: Path, stack: contextlib.ExitStack) -> Path:
    """A library that seeks needs a plain file."""
    with open_unpacked(path) as file:
        if not file.is_packed:
            return path
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
        with copy.open("wb") as target:
            while data := file.read():
                target.write(data)
    return copy
