"""`jaxplatoon reproduce`."""

import typer

from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder
from synthesis.cli.runtime import start_jax

FIGURES = (
    "low-frequency-attack",
    "low-frequency-response",
    "ramp-attack",
    "single-link-propagation",
    "msr-comparison",
)


def reproduce(
    context: typer.Context, out: options.OutOption = None, force: options.ForceOption = False
) -> None:
    """Make the paper's figures, and check its numbers."""
    images = {f"{name}.{suffix}": name for name in FIGURES for suffix in ("png", "pdf")}
    folder = claim_folder(context, out, force, ["metrics.json", "report.html", *images])
    start_jax()

    from synthesis.paper.experiments import RUNS, run_experiments
    from synthesis.paper.paper_certificates import certificate_numbers, published_certificate
    from synthesis.paper.paper_numbers import run_numbers
    from synthesis.paper.printed import Reproduction
    from synthesis.report.core.exports import write_figure, write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.reproduce.figures import paper_figures
    from synthesis.report.reproduce.page import numbers_table, reproduction_page

    with terminal.progress("Runs and certificate", RUNS + 1) as update:
        runs = run_experiments(update)
        certificate = published_certificate()
        update(RUNS + 1)
    setup, *experiments = run_numbers(runs)
    result = Reproduction([setup, certificate_numbers(certificate), *experiments])
    write_json(folder / "metrics.json", result.as_dict())
    figures = paper_figures(runs)
    for file, name in images.items():
        write_figure(folder / file, figures[name])
    page = reproduction_page(result, certificate, figures, provenance(context.obj, *runs.sources))
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_notices(page.notices)
    if not result.reproduced:
        terminal.show_table(numbers_table(result.with_agreement(False).values()))
    terminal.show_report(folder / "report.html")
    if not result.reproduced:
        raise typer.Exit(1)
