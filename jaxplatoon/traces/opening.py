"""From a file, a folder or several files to their signals. Every command starts here."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, columns
from jaxplatoon.traces.formats import Opened, is_bag_folder, open_file
from jaxplatoon.traces.joined import Joined, Part
from jaxplatoon.traces.layout import read_table
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.series import read_series
from jaxplatoon.traces.signals import Reading, Signals, Wanted
from jaxplatoon.traces.table import Table, TextTable
from jaxplatoon.wording import counted

MOST_FILES = 1000
_MOST_NAMED = 8
_FOR_TABLES = ("where", "time_column", "time_unit", "step")
_ENDINGS = re.compile(r"(?i)(?:\.[a-z][a-z\d]{1,6})?(?:\.(?:gz|bz2|xz|zstd?|lz4|zip))?$")


@contextlib.contextmanager
def open_signals(
    paths: Path | Sequence[Path], asks: Questions, wanted: Wanted, reading: Reading
) -> Iterator[Signals]:
    """Several paths, or the files of a folder, are the parts of one recording.

    What a table leaves open about its rows and its time is added to `asks`. So choose the
    columns, then call `asks.require_none(signals.table.omissions)`, and then read them.
    """
    with contextlib.ExitStack() as stack:
        if not isinstance(paths, Path):
            yield _join_files(asks, paths, reading, stack)
        elif os.path.isdir(paths) and not is_bag_folder(paths):  # noqa: PTH112 (Path's may raise)
            yield _join_files(asks, _files_in(paths), reading, stack)
        else:
            yield _one_file(asks, open_file(paths, reading, asks.key, stack), wanted, reading)


def preview(path: Path, reading: Reading, key: str) -> tuple[Table, set[int]]:
    """A file's headings and the columns that are taken, without reading a text in full."""
    with contextlib.ExitStack() as stack:
        part = _file_part(path, reading, key, stack)
        return part.table, part.taken


def _one_file(asks: Questions, opened: Opened, wanted: Wanted, reading: Reading) -> Signals:
    if isinstance(opened, Table):
        return read_series(opened, asks, wanted, reading)
    if isinstance(opened, list):
        return _join_tables(opened, reading, asks.key)
    idle = tuple(
        f"{asks.key}.{name} has no effect, since each signal has its own clock."
        for name in _FOR_TABLES
        if getattr(reading, name) is not None
    )
    opened.table = dataclasses.replace(opened.table, warnings=opened.table.warnings + idle)
    return opened


def _files_in(folder: Path) -> list[Path]:
    try:
        files = sorted(path for path in folder.iterdir() if path.is_file())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}).") from None
    return [path for path in files if path.name[0] not in ".~" and path.suffix.lower() != ".dbc"]


def _join_files(
    asks: Questions, paths: Sequence[Path], reading: Reading, stack: contextlib.ExitStack
) -> Joined:
    """A file that is no log, such as a README, is left out with the reason."""
    if len(paths) > MOST_FILES:
        raise InputError(f"{asks.path}: has over {MOST_FILES:,} files. Name those of one drive.")
    parts, faults = [], []
    for path in paths:
        try:
            parts.append(_file_part(path, reading, asks.key, stack))
        except InputError as error:
            faults.append(f"left out {str(error).removeprefix(f'{path.parent}{os.sep}')}")
    for name in reading.where or {}:
        if parts and not any(_has_column(part.table, name) for part in parts):
            raise InputError(f"{asks.path}: no file has a column {name!r} for {asks.key}.where.")
    if len(faults) > _MOST_NAMED + 1:
        faults[_MOST_NAMED:] = [f"left out {len(faults) - _MOST_NAMED:,} more files."]
    folder = asks.path.resolve() if asks.path.name in ("", "..") else asks.path
    return Joined(folder, counted(len(parts), "file"), parts, faults)


def _file_part(path: Path, reading: Reading, key: str, stack: contextlib.ExitStack) -> Part:
    name = _ENDINGS.sub("", path.name, count=1)
    opened = open_file(path, reading, key, stack, preview=True)
    if isinstance(opened, Table):
        return _table_part(name, opened, reading, key)
    signals = _join_tables(opened, reading, key) if isinstance(opened, list) else opened
    return Part(name, signals.table, signals.taken, lambda _: signals)


def _join_tables(tables: Sequence[Table], reading: Reading, key: str) -> Joined:
    parts = [_table_part("", table, reading, key) for table in tables]
    return Joined(tables[0].path, tables[0].form, parts, tables[0].warnings)


def _table_part(name: str, table: Table, reading: Reading, key: str) -> Part:
    where: cells.Where = {k: v for k, v in (reading.where or {}).items() if _has_column(table, k)}
    if reading.time_column is not None:
        clock = columns.named_column(table, reading.time_column, f"{key}.time_column")
    elif (clock := columns.time_column(table)) is None and reading.step is None:
        raise table.error(f"no heading names the time. Set {key}.time_column or {key}.step.")
    if reading.step is not None and not table.has_headings:
        clock = None

    def read_in_full(chosen: Sequence[int]) -> Signals:
        whole = read_table(table.path, where) if isinstance(table, TextTable) else table
        if len(whole.headings) != len(table.headings):
            raise table.error("has other columns further down than at its start. Keep one table.")
        asks = Questions(table.path, key)
        own = dataclasses.replace(reading, where=where)
        series = read_series(whole, asks, lambda *_: chosen, own)
        asks.require_none()
        return series

    taken = {column for column in (clock, columns.counter_column(table)) if column is not None}
    return Part(name, table, taken, read_in_full)


def _has_column(table: Table, name: str) -> bool:
    with contextlib.suppress(InputError):
        columns.named_column(table, int(name) if name.isdecimal() else name, "")
        return True
    return False
