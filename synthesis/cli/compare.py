"""`jaxplatoon compare`."""

from typing import TYPE_CHECKING, Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder
from synthesis.cli.inputs import read_source
from synthesis.cli.runtime import start_jax

if TYPE_CHECKING:
    from jaxplatoon.study.io.reader import Source


def compare(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    wanted: Annotated[
        list[str] | None,
        typer.Option(
            "--with",
            metavar="WHAT",
            help="A design's file, or one of ploeg, acc, none, msr and observer. Repeatable.",
        ),
    ] = None,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Run several designs or controllers on one scenario."""
    from synthesis.baselines import candidates

    own = read_source(study, settings, design, leader, plugins)

    def with_design(file: str) -> "Source":
        source = read_source(study, settings, file, leader, plugins, quiet=True)
        for warning in (each for each in source.warnings if each not in own.warnings):
            terminal.warn(warning)
        return source

    sources = candidates(
        own,
        wanted or [],
        with_design,
    )
    folder = claim_folder(context, out, force, ["metrics.json", "report.html"], own.name)
    start_jax()

    from jaxplatoon.rollout.results import Status
    from synthesis.certificates.caveats import caveats_of
    from synthesis.report.compare.candidates import Candidate
    from synthesis.report.compare.page import comparison_page, results_table
    from synthesis.report.core.exports import write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance

    candidates = []
    with terminal.progress("Runs", len(sources)) as update:
        for source in sources:
            candidates.append(Candidate.run(source))
            update(len(candidates))
    write_json(folder / "metrics.json", {each.name: each.outcome.as_dict() for each in candidates})
    caveats = caveats_of(*(source.spec for source in sources))
    page = comparison_page(own, candidates, caveats, provenance(context.obj, *sources))
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_notices(page.notices)
    terminal.show_table(results_table(candidates, ["min_gap", "rms_spacing_error"]))
    terminal.show_report(folder / "report.html")
    if any(each.outcome.status is not Status.OK for each in candidates):
        raise typer.Exit(1)
