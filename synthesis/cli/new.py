"""`jaxplatoon new`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from jaxplatoon.errors import InputError
from jaxplatoon.files import write_text
from synthesis.cli import terminal
from synthesis.cli.options import DEFAULT_STUDY
from synthesis.report.core.commands import command_line, study_arguments


def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The study to write.")],
    preset: Annotated[
        str, typer.Option("--from", metavar="PRESET", help="The preset to start from.")
    ] = DEFAULT_STUDY,
    force: Annotated[bool, typer.Option("--force", help="Overwrite FILE if it exists.")] = False,
) -> None:
    """Write a commented study to start from."""
    from synthesis.report.new.starter import starter_text

    text = starter_text(preset)
    if os.path.isdir(file):  # noqa: PTH112 (Path.is_dir raises on an overlong name)
        raise InputError(f"{file}: is a folder. Name a file, such as {file / 'study.toml'}.")
    if os.path.lexists(file) and not force:
        raise InputError(f"{file}: already exists. Choose another name, or pass --force.")
    write_text(file, text)
    simulate = command_line("simulate", *study_arguments(file))
    terminal.say(f"Wrote {file}. Edit it, then run: {simulate}")
