"""Writing results so that a kill never leaves half a file."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxplatoon.errors import InputError


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def probe_folder(folder: Path) -> None:
    """Raises `OSError` unless a file can be made there.

    `tempfile` will not do: on Windows it takes a denial for a name in use, and tries some two
    billion others (CPython issue 66305).
    """
    probe = folder / f".{uuid.uuid4().hex}.partial"
    probe.touch(exist_ok=False)
    with contextlib.suppress(OSError):  # a virus scanner may hold it open
        probe.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def sha256_of(path: str | os.PathLike[str]) -> str:
    """As `sha256sum` prints it."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
