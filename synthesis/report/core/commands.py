"""The command lines that reports and the terminal offer."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path


def command_line(verb: str, *arguments: str | Path) -> str:
    """Quoted for a POSIX shell."""
    return shlex.join(["jaxplatoon", verb, *map(str, arguments)])


def study_arguments(
    study: str | Path,
    settings: Sequence[str] | None = None,
    design: str | Path | None = None,
    leader: str | None = None,
    plugins: Sequence[str] | None = None,
) -> list[str]:
    """The words that give a command this study. A name that looks like an option becomes a path."""
    given = [("--design", design), ("--leader", leader), *(("--set", x) for x in settings or [])]
    given += [("--plugin", file) for file in plugins or []]
    words = [word for name, value in given if value is not None for word in (name, str(value))]
    return [f".{os.sep}{study}" if str(study).startswith("-") else str(study), *words]
