"""`jaxplatoon assess`."""

from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder
from synthesis.cli.inputs import read_source
from synthesis.cli.runtime import start_jax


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
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Run a catalogue of attacks against each design or defence."""
    from synthesis.attacks.trials import defences
    from synthesis.report.assess.replay import Replays

    own = read_source(study, settings, design, None, plugins)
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
    if not card.finished.all():
        raise typer.Exit(1)
