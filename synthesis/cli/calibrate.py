"""`jaxplatoon calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder, warn_of_leftovers
from synthesis.cli.runtime import start_jax

FILES = ("study.toml", "metrics.json", "report.html")


def calibrate(
    context: typer.Context,
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING",
            help="Each vehicle's speed and each follower's gap: a table such as OpenACC's, an MDF "
            "file, a CAN log, a ROS bag, or a folder with a file for each signal.",
        ),
    ],
    law: Annotated[
        str | None,
        typer.Option(
            "--law",
            metavar="NAME",
            help="ovrv (a commercial ACC) or idm (a human driver). By default, each follower gets "
            "the one that predicts it better.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="How to read the recording, such as log.unit=km/h or log.gap=range; or a key of "
            "the study that is written, such as vehicles.length=5. Repeatable.",
        ),
    ] = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Fit a car-following law to each recorded follower, and say whether it is string stable."""
    from jaxplatoon.study.io.document import parse_settings

    overrides = parse_settings(settings or [])
    folder = claim_folder(context, out, force, FILES, recording.stem)
    start_jax()

    import synthesis
    from synthesis.report.calibrate.page import calibration_page, follower_table, undecided
    from synthesis.report.core.exports import write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.page import Notice
    from synthesis.report.core.provenance import provenance

    with terminal.stages() as progress:
        found = synthesis.calibrate(recording, overrides, law=law, progress=progress)
    for note in found.notes:
        terminal.say(note)
    study, sources = folder / "study.toml", [found.source] if found.ok else []
    page = calibration_page(found, study, provenance(context.obj, *sources))
    write_json(folder / "metrics.json", found.as_dict())
    write_page(folder / "report.html", page)
    terminal.show_verdict(page.verdict)
    if found.ok:
        found.save(study)
        terminal.show_table(follower_table(found))
        reasons = [f"{name}: {reason}" for name, reason in undecided(found).items()]
        terminal.show_notices([Notice("Undecided", reasons)])
    warn_of_leftovers(folder, FILES, FILES if found.ok else FILES[1:])
    terminal.show_report(folder / "report.html")
    if not found.ok:
        raise typer.Exit(1)
