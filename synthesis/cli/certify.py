"""`jaxplatoon certify`."""

import enum
from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.certificate_files import (
    StrictOption,
    certificate_files,
    show_replays,
    write_certificate,
)
from synthesis.cli.folder import claim_folder, warn_of_leftovers
from synthesis.cli.inputs import read_source
from synthesis.cli.runtime import start_jax
from synthesis.report.core.commands import study_arguments


class Format(enum.StrEnum):
    MAT = "mat"


def certify(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    export: Annotated[
        Format | None,
        typer.Option("--export", metavar="mat", help="Also write the design for MATLAB."),
    ] = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
    strict: StrictOption = False,
) -> None:
    """Prove or refute each claim about a design."""
    from jaxplatoon.study.schema.consistency import require_design
    from synthesis.certificates.checker.limits import require_within_limits

    source = read_source(study, settings, design, leader, plugins)
    require_design(source.spec)
    require_within_limits(source.spec)
    files = [*certificate_files(), "report.html", *["design.mat"] * bool(export)]
    folder = claim_folder(context, out, force, files, source.name)
    start_jax()

    import synthesis
    from synthesis.report.certify.claims import status_table, strict_notice
    from synthesis.report.certify.design import write_design_mat
    from synthesis.report.certify.effects import probe
    from synthesis.report.certify.evidence import Evidence
    from synthesis.report.certify.page import certification_page
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance

    certificate = synthesis.certify(source)
    replays = write_certificate(folder, certificate)
    if export:
        write_design_mat(folder / "design.mat", source.spec, certificate.verdict, certificate)
    evidence, probed = Evidence.of(certificate), probe(certificate)
    origin = provenance(
        context.obj, source, arguments=study_arguments(study, settings, design, leader, plugins)
    ).about(folder / "certificate.json")
    page = certification_page(source, certificate, evidence, probed, replays, origin)
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_highlights(page.highlights)
    terminal.show_table(status_table(certificate))
    terminal.show_notices([*page.notices, strict_notice(certificate, strict)])
    show_replays(replays)
    warn_of_leftovers(folder, ["design.mat"], files)
    terminal.show_report(folder / "report.html")
    if not certificate.passes(strict):
        raise typer.Exit(1)
