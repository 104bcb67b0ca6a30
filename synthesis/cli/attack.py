"""`jaxplatoon attack`."""

import enum
from typing import Annotated

import typer

from jaxplatoon.files import write_text
from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder
from synthesis.cli.inputs import read_source, require_positive
from synthesis.cli.runtime import start_jax
from synthesis.report.core.commands import command_line, study_arguments

FILES = ("attack.csv", "study.toml", "metrics.json", "report.html")


class Aim(enum.Enum):
    GAP = "gap"
    ESTIMATION = "estimation"


def attack(
    context: typer.Context,
    rate: Annotated[
        float,
        typer.Option("--rate", metavar="D", help="How fast the false data on a link may change."),
    ],
    study: options.StudyArgument = options.DEFAULT_STUDY,
    aim: Annotated[
        Aim,
        typer.Option(
            "--aim",
            metavar="gap|estimation",
            help="Shrink the minimum gap, or raise the estimation error.",
        ),
    ] = Aim.GAP,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Find the worst attack of a given rate, and show it beside the proved bound."""
    from jaxplatoon.study.schema.consistency import require_design

    require_positive("--rate", [rate])
    source = read_source(study, settings, design, leader, plugins)
    require_design(source.spec)
    folder = claim_folder(context, out, force, FILES, source.name)
    start_jax()

    import synthesis
    from jaxplatoon.rollout.results import Status
    from synthesis.report.attack.page import attack_page, attack_record, reaches_table, replay_study
    from synthesis.report.attack.summary import AttackSummary
    from synthesis.report.core.exports import write_csv, write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance

    with terminal.stages() as progress:
        progress("Searching for the worst attack", 0, 0)
        worst = synthesis.worst_attack(source, rate, aim.value)
        progress("Proving the bounds", 0, 0)
        summary = AttackSummary.of(worst)
    rows = zip(*worst.columns.values(), strict=True)
    write_csv(folder / "attack.csv", list(worst.columns), rows)
    write_text(folder / "study.toml", replay_study(worst, "attack.csv"))
    write_json(folder / "metrics.json", attack_record(worst, summary))
    replay = command_line("simulate", *study_arguments(folder / "study.toml", plugins=plugins))
    page = attack_page(worst, summary, replay, provenance(context.obj, source))
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_notices(page.notices)
    terminal.show_table(reaches_table(summary))
    terminal.show_report(folder / "report.html")
    if summary.outcome.status is not Status.OK:
        raise typer.Exit(1)
