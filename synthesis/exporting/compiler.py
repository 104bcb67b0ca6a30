"""The machine's C compiler, if it has one: for the FMU's binary, and to time a step."""

import dataclasses
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from synthesis.exporting.render import render

FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
LIBRARY_FLAGS = ("-shared", "-fPIC", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
TIMEOUT = 120
"""In s, for each program."""


class NotCompiled(Exception):
    """Its text is a sentence that says why."""


@dataclasses.dataclass(frozen=True)
class StepTime:
    """Mean processor time in s: at the desired gap, and at one where a safety filter searches."""

    cruising: float
    searching: float


def binary_path(identifier: str) -> str:
    """Where FMI 2.0 keeps this machine's binary."""
    systems = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}
    system, suffix = systems.get(sys.platform, ("linux", "so"))
    return f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{identifier}.{suffix}"


def shared_library(sources: Mapping[str, str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        return _build(Path(folder), sources, "library.bin", *LIBRARY_FLAGS).read_bytes()


def time_step(sources: Mapping[str, str]) -> StepTime:
    """It runs what it builds, so it also shows that the compiler builds for this machine."""
    with tempfile.TemporaryDirectory() as folder:
        program = _build(Path(folder), {**sources, "timing.c": render("timing.c")}, "timing.exe")
        return StepTime(*map(float, _run([str(program)], "The compiled code did not run").split()))


def _compiler() -> list[str]:
    if chosen := os.environ.get("CC", "").strip():
        try:
            command = [chosen] if shutil.which(chosen) else shlex.split(chosen)
        except ValueError:  # a quote is left open
            command = [chosen]
        if not shutil.which(command[0]):
            raise NotCompiled(f"No C compiler was found: CC names {command[0]!r}.")
        return command
    if found := next(filter(shutil.which, ("cc", "gcc", "clang")), None):
        return [found]
    raise NotCompiled("No C compiler was found: install cc, gcc or clang, or set CC.")


def _build(folder: Path, sources: Mapping[str, str], target: str, *flags: str) -> Path:
    for name, text in sources.items():
        (folder / name).write_text(text, "ascii")
    units = [str(folder / name) for name in sources if name.endswith(".c")]
    command = [*_compiler(), *FLAGS, *flags, *units, "-lm", "-o", str(folder / target)]
    _run(command, "The C compiler failed")
    return folder / target


def _run(command: list[str], failure: str) -> str:
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NotCompiled(f"{failure} ({error}).") from None
    if done.returncode:
        reason = done.stderr.strip()[:500] or f"exit status {done.returncode}"
        raise NotCompiled(f"{failure} ({reason}).")
    return done.stdout
