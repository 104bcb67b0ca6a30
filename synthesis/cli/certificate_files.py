"""The files and the option that go with a certificate, for every command that has one."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxplatoon.files import write_text
from synthesis.cli import terminal
from synthesis.cli.folder import warn_of_leftovers
from synthesis.report.core.commands import command_line, study_arguments

if TYPE_CHECKING:
    from synthesis.certificates.checker.certificate import Certificate

StrictOption = Annotated[
    bool, typer.Option("--strict", help="Exit 1 unless the proofs cover the study as it stands.")
]


def _counterexample(claim: str) -> str:
    return f"counterexample-{claim}.toml"


def certificate_files() -> list[str]:
    """Every file that `write_certificate` may write."""
    from synthesis.certificates.checker.rules import RULES

    return ["certificate.json", *map(_counterexample, RULES)]


def write_certificate(folder: Path, certificate: "Certificate") -> dict[str, str]:
    """Returns, for each refuted claim, the command that replays its counterexample."""
    certificate.save(folder / "certificate.json")
    replays = {}
    for claim, text in certificate.counterexamples().items():
        path = folder / _counterexample(claim)
        write_text(path, text)
        replays[claim] = command_line("simulate", *study_arguments(path))
    warn_of_leftovers(
        folder, certificate_files(), ["certificate.json", *map(_counterexample, replays)]
    )
    return replays


def show_replays(replays: dict[str, str]) -> None:
    for claim, command in replays.items():
        terminal.say(f"To replay the counterexample to {claim}: {command}")
