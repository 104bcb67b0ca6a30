"""Libraries that only some methods or files need, and the extras that install them."""

import contextlib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Literal

from jaxplatoon.errors import InputError

LOG_LIBRARIES = (
    "asammdf", "backports", "can", "cantools", "h5py",
    "lz4", "mcap", "pyarrow", "rosbags", "ruamel",
)  # fmt: skip
"""What the extra `logs` installs, by the names that are imported."""


def optional(library: Literal["control", "pandas"]) -> ModuleType:
    try:
        return import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:  # it is installed, and broken
            raise
        raise ModuleNotFoundError(f"This needs {_extra(library)}", name=library) from None


@contextlib.contextmanager
def needing_logs(path: Path, kind: str) -> Iterator[None]:
    """Turns a missing library into a refusal of the file. `kind` is such as "a ROS bag"."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in LOG_LIBRARIES:
            raise
        raise InputError(f"{path}: is {kind}. Reading it needs {_extra('logs')}") from None


def _extra(name: str) -> str:
    return (
        f'the extra "{name}". In the folder of jaxplatoon\'s source, run: pip install ".[{name}]"'
    )
