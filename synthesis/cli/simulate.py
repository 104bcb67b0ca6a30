"""`jaxplatoon simulate`."""

import enum
import gc
from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder, warn_of_leftovers
from synthesis.cli.inputs import read_source
from synthesis.cli.runtime import start_jax
from synthesis.report.core.commands import study_arguments


class Format(enum.StrEnum):
    CSV = "csv"
    MAT = "mat"


def simulate(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    export: Annotated[
        list[Format] | None,
        typer.Option(
            "--export",
            metavar="csv|mat",
            help="Also write the trajectory in this format. Repeatable.",
        ),
    ] = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Run a study once, and report on it."""
    from jaxplatoon.study.schema.consistency import require_design

    source = read_source(study, settings, design, leader, plugins)
    require_design(source.spec)
    trajectories = [f"trajectory.{suffix}" for suffix in dict.fromkeys(["npz", *(export or [])])]
    files = [*trajectories, "metrics.json", "report.html"]
    folder = claim_folder(context, out, force, files, source.name)
    start_jax()

    from jaxplatoon.columns import exported_arrays
    from jaxplatoon.rollout.results import Status
    from synthesis.certificates.caveats import caveats_of
    from synthesis.outcome import Findings, run_study
    from synthesis.report.core.exports import write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.simulate.page import metrics_table, simulation_page
    from synthesis.report.simulate.trajectory_files import write_trajectory

    outcome, trajectory = run_study(source)
    gc.collect()  # cycles left by tracing hold the study, whose noise can be as large as the run
    for name in trajectories:
        write_trajectory(folder / name, exported_arrays(trajectory))
    write_json(folder / "metrics.json", outcome.as_dict())
    findings, caveats = Findings.of(trajectory, source.spec), caveats_of(source.spec)
    origin = provenance(
        context.obj, source, arguments=study_arguments(study, settings, design, leader, plugins)
    )
    page = simulation_page(outcome, findings, caveats, origin)
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_notices(page.notices)
    if outcome.status is Status.OK:
        terminal.show_table(metrics_table(outcome))
    warn_of_leftovers(folder, [f"trajectory.{suffix}" for suffix in Format], trajectories)
    terminal.show_report(folder / "report.html")
    if outcome.status is not Status.OK:
        raise typer.Exit(1)
