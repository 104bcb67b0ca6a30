"""`jaxplatoon identify`."""

from pathlib import Path
from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder, warn_of_leftovers
from synthesis.cli.runtime import start_jax
from synthesis.report.core.commands import command_line, study_arguments

FILES = ("study.toml", "metrics.json", "report.html")


def identify(
    context: typer.Context,
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            help="One vehicle's acceleration command, with its speed or its acceleration: tables, "
            "MDF files, CAN logs, ROS bags, or a folder with a file for each signal.",
        ),
    ],
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="How to read the logs, such as log.command=a_des or log.dbc=car.dbc; or a key "
            "of the study that is written, such as platoon.headway=1.0. Repeatable.",
        ),
    ] = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Fit a vehicle's powertrain to its logs, and write a study to tune, with its uncertainty."""
    from jaxplatoon.study.io.document import parse_settings

    overrides = parse_settings(settings or [])
    folder = claim_folder(context, out, force, FILES, logs[0].stem)
    start_jax()

    import synthesis
    from synthesis.report.core.exports import write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.identify.page import identify_page, parameter_table, range_table

    with terminal.stages() as progress:
        progress("Fitting the powertrain", 0, 0)
        found = synthesis.identify(logs, overrides)
    for note in found.notes:
        terminal.say(note)
    tune = command_line("tune", *study_arguments(folder / "study.toml"))
    page = identify_page(found, tune, provenance(context.obj, *[found.source] if found.ok else []))
    if found.ok:
        found.save(folder / "study.toml")
    write_json(folder / "metrics.json", found.as_dict())
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    if found.ok:
        terminal.show_table(parameter_table(found))
        terminal.say("")
        terminal.show_table(range_table(found))
    warn_of_leftovers(folder, FILES, FILES if found.ok else FILES[1:])
    terminal.show_report(folder / "report.html")
    if not found.ok:
        raise typer.Exit(1)
