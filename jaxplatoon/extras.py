"""Libraries that only some methods need. Each has an extra of its own name."""

from importlib import import_module
from types import ModuleType
from typing import Literal


def optional(library: Literal["control", "pandas"]) -> ModuleType:
    try:
        return import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:  # it is installed, and broken
            raise
        raise ModuleNotFoundError(
            f'This needs the extra "{library}". In the folder of jaxplatoon\'s source, run: '
            f'pip install ".[{library}]"',
            name=library,
        ) from None
