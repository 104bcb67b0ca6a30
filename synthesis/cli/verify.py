"""`jaxplatoon verify`. It loads no solver, and JAX only to run a scenario that is new."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from jaxplatoon.files import sha256_of
from synthesis.cli import options, terminal
from synthesis.cli.certificate_files import StrictOption

if TYPE_CHECKING:
    from synthesis.certificates.checker.certificate import Certificate


def verify(
    certificate: Annotated[
        str, typer.Argument(metavar="CERTIFICATE", help="A certificate.json to recheck.")
    ],
    design: Annotated[
        str | None,
        typer.Option(
            "--design", metavar="FILE", help="Confirm that the certificate is about this study."
        ),
    ] = None,
    plugins: options.PluginOption = None,
    strict: StrictOption = False,
) -> None:
    """Recheck a certificate in exact arithmetic, with no solver."""
    import synthesis
    from jaxplatoon.study.io.reader import validate
    from jaxplatoon.study.schema.parts import own_parts
    from synthesis.certificates.checker.certificate import read_certificate
    from synthesis.report.certify.answers import certificate_verdict
    from synthesis.report.certify.claims import (
        failure_notice,
        status_table,
        strict_notice,
    )
    from synthesis.report.core.page import Notice, Step, Verdict

    verification = synthesis.verify(certificate, design, plugins=plugins)
    checked, problems = verification.certificate, verification.problems
    if problems:
        points = [f"{name}: {problem}" for name, problem in problems.items()]
        terminal.show_verdict(Verdict("bad", "The certificate is not valid"))
        terminal.show_notices([Notice("These fail the check:", points, "bad")])
    else:
        if design and checked.design != read_certificate(certificate)[0].design:
            checked = _with_own_run(checked, design)
        confirm = Step("To confirm that it is about your design, add --design FILE.")
        terminal.show_verdict(certificate_verdict(checked, [] if design else [confirm]))
        terminal.show_table(status_table(checked))
        terminal.show_notices([failure_notice(checked), strict_notice(checked, strict)])
        about = f", and the design is that of {design}" if design else ""
        terminal.say(f"Every claim stands as written{about}.")
        if os.path.isfile(certificate):  # noqa: PTH113 (a pipe cannot be read again)
            terminal.say(f"SHA-256: {sha256_of(certificate)}")
        if own_parts(validate(checked.design)):
            terminal.say("No proof reads your own code, so none was run, and --plugin is optional.")
    if problems or not checked.passes(strict):
        raise typer.Exit(1)


def _with_own_run(certificate: "Certificate", design: str) -> "Certificate":
    if not certificate.passes(strict=True):
        return certificate
    from jaxplatoon.study.io.reader import read_study
    from synthesis.certificates.own_run import with_own_run

    return with_own_run(certificate, read_study(design))
