"""Compressed files and blocks, unpacked as they are read, and never past a limit."""

import bz2
import contextlib
import errno
import gzip
import io
import lzma
import sys
import zipfile
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.extras import needing_logs
from jaxplatoon.text import read_bytes

MOST_GROWTH = 200
"""Past the limit for a text, a file may unpack to this many times its size."""
BLOCK_BYTES = 256_000_000
"""What one compressed block within a file may unpack to."""
ZSTD = b"\x28\xb5\x2f\xfd"
_ZIP = b"PK\x03\x04"
_ZSTD_MODULE = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **dict.fromkeys((b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.open),
    b"\xfd7zXZ\0": lzma.open,
    ZSTD: lambda file: import_module(_ZSTD_MODULE).open(file),
    b"\x04\x22\x4d\x18": lambda file: import_module("lz4.frame").open(file),
}


def _damaged(path: Path, kind: str, cause: object) -> InputError:
    reason = " ".join(str(cause).split())[:200].rstrip(".") or type(cause).__name__
    return InputError(f"{path}: is {kind} that is damaged or cut short ({reason}). Save it again.")


@contextlib.contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Each library fails on a damaged file in its own ways. `kind` is such as "a ROS bag"."""
    try:
        with needing_logs(path, kind):
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise InputError(f"{path}: cannot be unpacked, since the disk is full.") from None
        raise _damaged(path, kind, error) from None


def too_large(path: Path, limit: int) -> InputError:
    return InputError(
        f"{path}: unpacks to more than the limit of {limit // 1_000_000:,} MB. Keep a part of it."
    )


def unpacked_limit(path: Path) -> int:
    return max(limits.TRACE_BYTES, MOST_GROWTH * path.stat().st_size)


class Unpacked:
    """A file's content, whether or not it is compressed."""

    def __init__(self, path: Path, stream: Any, *, is_packed: bool) -> None:
        self.path, self.stream, self.is_packed = path, stream, is_packed
        self.limit = unpacked_limit(path) if is_packed else sys.maxsize
        self.count = 0

    def read(self, size: int = 1 << 22, /) -> bytes:
        with refusing_damage(self.path, "a compressed file" if self.is_packed else "a file"):
            data = self.stream.read(size)
        self.count += len(data)
        if self.count > self.limit:
            raise too_large(self.path, self.limit)
        return data


@contextlib.contextmanager
def open_unpacked(path: Path) -> Iterator[Unpacked]:
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            start = file.peek(10)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"{path}: cannot be read ({reason}).") from None
        opener = _opener(start)
        with refusing_damage(path, "a compressed file"):
            if start.startswith(_ZIP):
                stream = _lone_member(path, stack)
            else:
                stream = opener and stack.enter_context(opener(file))
        yield Unpacked(path, stream or file, is_packed=stream is not None)


def _opener(start: bytes) -> Callable[[Any], Any] | None:
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)


def _lone_member(path: Path, stack: contextlib.ExitStack) -> Any:
    """None for a workbook, which is a zip archive too."""
    if path.suffix.lower() not in (".zip", ".mf4z"):
        return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
    if "[Content_Types].xml" in names:
        return None
    if len(names) != 1:
        raise InputError(f"{path}: holds {len(names):,} files. Unpack it, and name the folder.")
    return stack.enter_context(archive.open(names[0]))


def read_start(path: Path, size: int) -> bytes:
    with open_unpacked(path) as file:
        return file.read(size)


def read_unpacked(path: Path, limit: int) -> bytes:
    with open_unpacked(path) as file:
        if not file.is_packed:
            return read_bytes(path, limit)
        file.limit = limit
        return file.read(limit + 1)


def unpack_block(path: Path, data: bytes) -> bytes:
    """For a block in bzip2, LZ4 or Zstandard. The size that a file states for it may be false."""
    if (opener := _opener(data)) is None:
        raise ValueError("a block is not compressed as it says")
    pieces, size = [], 0
    with opener(io.BytesIO(data)) as stream:
        while piece := stream.read(1 << 20):
            pieces.append(piece)
            if (size := size + len(piece)) > BLOCK_BYTES:
                raise too_large(path, BLOCK_BYTES)
    return b"".join(pieces)
