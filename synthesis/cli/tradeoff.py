"""`jaxplatoon tradeoff`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from synthesis.cli import options, terminal
from synthesis.cli.certificate_files import write_certificate
from synthesis.cli.folder import claim_folder, warn_of_leftovers
from synthesis.cli.inputs import read_source, require_positive
from synthesis.cli.runtime import start_jax

CURVES = ("noise", "headway")


def tradeoff(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    noise: Annotated[
        list[float] | None,
        typer.Option(
            "--noise", metavar="R", help="A noise budget, as a ratio to the study's. Repeatable."
        ),
    ] = None,
    headway: Annotated[
        list[float] | None,
        typer.Option("--headway", metavar="H", help="A headway in seconds. Repeatable."),
    ] = None,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    force: options.ForceOption = False,
) -> None:
    """Tune and certify a design for each of several noise budgets and headways."""
    from synthesis.certificates.checker.limits import require_within_limits
    from synthesis.tuning.settings import free_parts

    require_positive("--noise", noise or [])
    require_positive("--headway", headway or [])
    source = read_source(study, settings, design, leader, plugins)
    require_within_limits(source.spec)
    free_parts(source.spec)  # refuses a study that cannot be tuned, before JAX loads
    earlier = [f"{curve}.png" for curve in CURVES] + _earlier_points(out)
    folder = claim_folder(
        context, out, force, ["tradeoffs.csv", "report.html", *earlier], source.name
    )
    start_jax()

    import synthesis
    from synthesis.report.core.exports import write_csv, write_figure
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.tune import trade_offs as report

    with terminal.stages() as progress:
        if noise or headway:
            result = synthesis.trade_offs(
                source, noise=noise or [], headways=headway or [], progress=progress
            )
        else:
            result = synthesis.trade_offs(source, progress=progress)
    points, rows = report.named_points(result), result.rows()
    for name, tuned in points.items():
        tuned.save(folder / name / "design.toml")
        write_certificate(folder / name, tuned.certificate)
    entries = ([*row.values(), name] for row, name in zip(rows, points, strict=True))
    write_csv(folder / "tradeoffs.csv", [*rows[0], "folder"], entries)
    figures = report.trade_off_figures(result)
    for curve, figure in figures.items():
        write_figure(folder / f"{curve}.png", figure)
    page = report.trade_off_page(source.name, result, figures, provenance(context.obj, source))
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_notices(page.notices)
    for curve in figures:
        terminal.show_table(report.points_table(result, curve))
    written = [f"{curve}.png" for curve in figures] + [f"{name}/design.toml" for name in points]
    warn_of_leftovers(folder, earlier, written)
    terminal.show_report(folder / "report.html")
    if not all(tuned.passes() for tuned in points.values()):
        raise typer.Exit(1)


def _earlier_points(out: Path | None) -> list[str]:
    if out is None or not os.path.isdir(out):  # noqa: PTH112 (it never raises)
        return []
    found = (path for curve in CURVES for path in sorted(out.glob(f"{curve}-*/design.toml")))
    return [path.relative_to(out).as_posix() for path in found]
