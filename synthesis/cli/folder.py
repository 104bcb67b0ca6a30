"""Where a command writes. The folder is checked before the work starts."""

import contextlib
import itertools
import os
import re
from collections.abc import Container, Iterable
from pathlib import Path

import typer

from jaxplatoon.errors import InputError
from jaxplatoon.files import probe_folder
from synthesis.cli import terminal

RESULTS = Path("results")


def claim_folder(
    context: typer.Context, out: Path | None, force: bool, files: Iterable[str], name: str = ""
) -> Path:
    """A writable folder in which `files` overwrite nothing, unless `force` allows it.

    Without `out` it is a new one, results/COMMAND-NAME. If the command writes nothing in a folder
    that was made for it, the folder is removed again.
    """
    try:
        if out is None:
            folder, is_new = _fresh_folder(f"{context.info_name}-{name}"), True
        else:
            folder, is_new = out, not out.exists()
            _refuse_earlier_result(out, force, files)
            out.mkdir(parents=True, exist_ok=True)
        if is_new:
            context.call_on_close(lambda: _remove_if_empty(folder))
        probe_folder(folder)
    except OSError as error:
        raise InputError(
            f"{out or RESULTS}: cannot be written in ({error.strerror}). "
            "Name another folder with --out."
        ) from None
    return folder


def warn_of_leftovers(folder: Path, possible: Iterable[str], written: Container[str]) -> None:
    """After `--force`, a file that this run did not write could pass for one of its results."""
    for name in possible:
        if name not in written and (folder / name).exists():
            terminal.warn(f"{folder / name} is left from an earlier run.")


def _refuse_earlier_result(folder: Path, force: bool, files: Iterable[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Give --out a folder.")
    taken = [name for name in files if os.path.lexists(folder / name)]
    if taken and not force:
        listed = ", ".join(taken[:4]) + (" and more" if taken[4:] else "")
        raise InputError(
            f"{folder}: already holds {listed}. Name another folder with --out, "
            "or pass --force to overwrite."
        )
    for name in taken:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name}: is a folder, where a file must go. Move it.")


def _fresh_folder(title: str) -> Path:
    stem = re.sub(r"[^\w-]+", "-", title)[:60].strip("-")
    RESULTS.mkdir(exist_ok=True)
    numbers = itertools.count(2)
    folder = RESULTS / stem
    while True:
        try:
            folder.mkdir()  # making it is the claim, so two commands at once never share one
            return folder
        except FileExistsError:
            folder = RESULTS / f"{stem}-{next(numbers)}"


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
