"""`jaxplatoon export`."""

import enum
from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder, warn_of_leftovers
from synthesis.cli.inputs import read_source
from synthesis.cli.runtime import start_jax
from synthesis.exporting.formats import FILES
from synthesis.report.core.commands import command_line, study_arguments


class Format(enum.StrEnum):
    C = "c"
    FMU = "fmu"


def export(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    form: Annotated[
        Format,
        typer.Option("--format", help="C99 sources, or an FMI 2.0 co-simulation unit."),
    ] = Format.C,
    follower: Annotated[
        int,
        typer.Option(
            "--follower",
            metavar="N",
            help="Its place behind the leader, or 0 for the leader's sender.",
        ),
    ] = 1,
    precision: Annotated[
        str,
        typer.Option(
            "--precision",
            metavar="double|single",
            help="Of the arithmetic. Times and places on the road stay double.",
        ),
    ] = "double",
    prefix: Annotated[
        str | None,
        typer.Option(
            "--prefix", metavar="NAME", help="Of the symbols, so that several link together."
        ),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit 1 if the loop as exported is not certified.")
    ] = False,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Write one follower's controller as C or as an FMU, with what is proved of it."""
    from synthesis.certificates.checker.limits import require_within_limits
    from synthesis.exporting.sampling import require_exportable

    source, files = read_source(study, settings, design, leader, plugins), FILES[form.value]
    require_exportable(source.spec, follower, precision, "platoon" if prefix is None else prefix)
    require_within_limits(source.spec)
    folder = claim_folder(context, out, force, files, source.name)
    start_jax()

    import synthesis
    from synthesis.report.certify.answers import certificate_verdict
    from synthesis.report.certify.claims import failure_notice
    from synthesis.report.core.page import Step

    with terminal.stages() as progress:
        progress("Certifying and compiling", 0, 0)
        exported = synthesis.export(
            source, form.value, follower, precision=precision, prefix=prefix
        )
    exported.save(folder)

    written = study_arguments(folder / "certificate.json", design=folder / "study.toml")
    recheck = Step("Anyone can recheck the proofs:", command_line("verify", *written))
    terminal.show_verdict(certificate_verdict(exported.certificate, [recheck]))
    terminal.show_notices([failure_notice(exported.certificate)])
    for note in exported.notes:
        terminal.say(note)
    terminal.say(f"Design digest: {exported.digest}")
    if time := exported.step_time:
        line = f"A step takes {1e6 * time.cruising:.2g} µs on this machine"
        searching = f", and {1e6 * time.searching:.2g} µs while the safety filter acts"
        terminal.say(f"{line}{searching if source.spec.active_safety else ''}.")
    for warning in exported.warnings:
        terminal.warn(warning)
    warn_of_leftovers(folder, sorted({name for each in FILES.values() for name in each}), files)
    terminal.say(f"Controller: {folder / files[0]}")
    if strict and not exported.certificate.passes():
        raise typer.Exit(1)
