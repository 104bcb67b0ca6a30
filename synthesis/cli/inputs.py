"""From the shared arguments to a validated study."""

from typing import TYPE_CHECKING

from synthesis.cli import terminal

if TYPE_CHECKING:
    from jaxplatoon.study.reader import Source


def read_source(
    study: str,
    settings: list[str] | None,
    design: str | None,
    leader: str | None,
    *,
    quiet: bool = False,
) -> "Source":
    """Reads the study without loading JAX, and prints what was understood of its recordings."""
    from jaxplatoon.study.document import parse_settings
    from jaxplatoon.study.reader import read_study

    source = read_study(study, parse_settings(settings or []), design=design, leader=leader)
    for note in () if quiet else source.notes:
        terminal.say(note)
    return source
