"""`jaxplatoon assess`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder
from synthesis.cli.inputs import read_source
from synthesis.cli.runtime import start_jax

if TYPE_CHECKING:
    from jaxplatoon.study.io.reader import Source
    from synthesis.attacks.scorecard import Scorecard

STANDARDS_FILES = ("scorecard.csv", "junit.xml", "study.toml", "report.html")


def assess(
    context: typer.Context,
    study: options.StudyArgument = "guarded",
    wanted: Annotated[
        list[str] | None,
        typer.Option(
            "--with",
            metavar="WHAT",
            help="A design's file, or one of none, msr, ploeg, acc, observer and guarded, to set "
            "beside the study's own design. End it in +guard to add the monitor and the safety "
            "filter. Repeatable. By default, those six.",
        ),
    ] = None,
    suite: Annotated[
        str,
        typer.Option(
            "--suite",
            metavar="NAME",
            help="attacks, or standards for scenarios after ISO 15622, UN R157 and Euro NCAP.",
        ),
    ] = "attacks",
    strict: Annotated[
        bool,
        typer.Option(
            "--strict", help="Exit 1 if a requirement fails, or the study's own design collides."
        ),
    ] = False,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Run a catalogue of attacks against each defence, or scenarios after the standards."""
    from synthesis.attacks.trials import defences, require_suite
    from synthesis.report.assess.replay import Replays

    require_suite(suite, wanted or [])
    own = read_source(study, settings, design, None, plugins)
    if suite == "standards":
        folder = claim_folder(context, out, force, STANDARDS_FILES, own.name)
        if not _standards(own, folder, context.obj, plugins or []) and strict:
            raise typer.Exit(1)
        return
    sources = defences(
        own,
        wanted or [],
        lambda file: read_source(study, settings, file, None, plugins, quiet=True),
    )
    files = ["scorecard.csv", "metrics.json", "report.html", *Replays(sources).files]
    folder = claim_folder(context, out, force, files, own.name)
    start_jax()

    from synthesis.attacks.assess import scorecard
    from synthesis.report.assess.page import assessment_page, reading_notice, totals_table
    from synthesis.report.core.exports import write_csv, write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance

    with terminal.progress("Defences", len(sources)) as update:
        card = scorecard(sources, update)
    replays = Replays(sources, folder, plugins or ())
    replays.write()
    commands = [replays.command(k, trial) for k in range(len(sources)) for trial in card.trials]
    rows = [row | {"replay": line} for row, line in zip(card.rows(), commands, strict=True)]
    write_csv(folder / "scorecard.csv", list(rows[0]), (row.values() for row in rows))
    write_json(folder / "metrics.json", card.summary())
    page = assessment_page(own, card, replays, provenance(context.obj, own))
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_table(totals_table(card, ("max_impact_speed", "min_gap", "detected")))
    terminal.show_notices([reading_notice(own.spec, card)])
    terminal.show_report(folder / "report.html")
    if not card.finished.all() or (strict and _own_collides(own, card, bool(wanted))):
        raise typer.Exit(1)


def _own_collides(own: "Source", card: "Scorecard", is_listed: bool) -> bool:
    """Among the usual six, the study's own design is the one with its law and its guard."""
    from synthesis.report.core.scenario import controller_words

    words = [controller_words(each.spec) for each in card.defences]
    alike = [k for k, each in enumerate(words) if each == controller_words(own.spec)]
    return bool(card.collided[[0] if is_listed else alike or slice(None)].any())


def _standards(own: "Source", folder: Path, line: str, plugins: list[str]) -> bool:
    """Whether every requirement is met."""
    start_jax()

    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.standards import files
    from synthesis.report.standards.page import failures_notice, standards_page, totals_table
    from synthesis.standards.suite import standards

    result = standards(own)
    replays = files.write_replays(folder, result, plugins)
    files.write_scorecard(folder / "scorecard.csv", result, replays)
    files.write_junit(folder / "junit.xml", result, replays)
    page = standards_page(own, result, replays, provenance(line, own))
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_table(totals_table(result))
    terminal.show_notices([*page.notices, failures_notice(result)])
    terminal.show_report(folder / "report.html")
    return result.passed
