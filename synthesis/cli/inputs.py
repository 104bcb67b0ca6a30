"""From the shared arguments to a validated study."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxplatoon.errors import InputError
from synthesis.cli import terminal

if TYPE_CHECKING:
    from jaxplatoon.study.io.reader import Source


def read_source(
    study: str,
    settings: list[str] | None,
    design: str | None,
    leader: str | None,
    plugins: list[str] | None,
    *,
    quiet: bool = False,
) -> "Source":
    """Reads the study without loading JAX, and prints what was understood of its recordings."""
    from jaxplatoon.study.io.document import parse_settings
    from jaxplatoon.study.io.reader import read_study

    source = read_study(study, parse_settings(settings or []), design=design, leader=leader)
    source = source.with_plugins(plugins)
    for note in () if quiet else source.notes:
        terminal.say(note)
    for warning in () if quiet else source.warnings:
        terminal.warn(warning)
    return source


def require_positive(option: str, values: Iterable[float]) -> None:
    for value in values:
        if not 0 < value < math.inf:
            raise InputError(f"{option}: should be a positive number, such as 0.8, not {value:g}.")
