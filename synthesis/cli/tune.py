"""`jaxplatoon tune`."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxplatoon.errors import InputError
from synthesis.cli import options, terminal
from synthesis.cli.certificate_files import (
    StrictOption,
    certificate_files,
    show_replays,
    write_certificate,
)
from synthesis.cli.folder import claim_folder
from synthesis.cli.hosts import CoordinatorOption, Hosts, ProcessesOption, ProcessIdOption
from synthesis.cli.inputs import read_source
from synthesis.report.core.commands import command_line, study_arguments

if TYPE_CHECKING:
    from jaxplatoon.study.io.reader import Source
    from synthesis.tuning.result import Tuned

CHECKPOINT = "checkpoint.npz"
FILES = ("design.toml", "design.mat", "metrics.json", "report.html", CHECKPOINT)


def tune(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in --out.")
    ] = False,
    shortest_headway: Annotated[
        bool,
        typer.Option("--shortest-headway", help="Tune at the shortest headway that is certified."),
    ] = False,
    force: options.ForceOption = False,
    strict: StrictOption = False,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Tune the controller and the observer, certify the result, and report on it."""
    from synthesis.certificates.checker.limits import require_within_limits
    from synthesis.tuning.settings import free_parts, require_headway_search

    hosts = Hosts(coordinator, processes, process_id)
    if resume and (out is None or force):
        raise InputError("--resume: needs --out to name the run's folder, and takes no --force.")
    source = read_source(study, settings, design, leader, plugins, quiet=not hosts.is_first)
    require_within_limits(source.spec)
    free_parts(source.spec)  # refuses a study that cannot be tuned, before JAX loads
    if shortest_headway:
        require_headway_search(source.spec)
    # Several processes must meet before they can share a folder. One alone can refuse sooner.
    folder = None if coordinator else _claim(context, out, force, resume, source.name)
    hosts.join()
    folder = folder or hosts.folder(lambda: _claim(context, out, force, resume, source.name))

    import synthesis

    again = study_arguments(study, settings, design, leader, plugins)
    given = {"--coordinator": coordinator, "--processes": processes, "--process-id": process_id}
    for name, value in (given | {"--out": folder}).items():
        again += [] if value is None else [name, str(value)]
    again += ["--resume"] + ["--strict"] * strict + ["--shortest-headway"] * shortest_headway
    verb = (
        functools.partial(synthesis.tune, shortest_headway=True)
        if shortest_headway
        else synthesis.tune
    )
    with _resumable(folder, command_line("tune", *again)):
        with terminal.stages() if hosts.is_first else contextlib.nullcontext() as progress:
            tuned = verb(source, checkpoint=folder / CHECKPOINT, resume=resume, progress=progress)
        if hosts.is_first:
            _report(folder, source, tuned, context.obj, shortest_headway, plugins)
    if not tuned.passes(strict):
        raise typer.Exit(1)


def _claim(context: typer.Context, out: Path | None, force: bool, resume: bool, name: str) -> Path:
    begun = out is not None and os.path.isfile(out / CHECKPOINT)  # noqa: PTH113 (it never raises)
    if resume and not begun:
        raise InputError(f"--resume: {out} holds no {CHECKPOINT}. Leave it out to start afresh.")
    if begun and not (resume or force):
        raise InputError(
            f"{out}: already holds a tuning. Pass --resume to go on with it or --force to "
            "overwrite it, or name another folder with --out."
        )
    # Resuming checks that the study is the same, so the results that it replaces are its own.
    return claim_folder(context, out, force or resume, [*FILES, *certificate_files()], name)


@contextlib.contextmanager
def _resumable(folder: Path, command: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if (folder / CHECKPOINT).exists():
            terminal.warn(f"To go on later: {command}")
        raise


def _report(
    folder: Path,
    source: "Source",
    tuned: "Tuned",
    line: str,
    by_headway: bool,
    plugins: list[str] | None,
) -> None:
    from synthesis.report.certify.design import write_design_mat
    from synthesis.report.certify.evidence import Evidence
    from synthesis.report.core.exports import write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.tune.headway import HeadwayComparison, headway_table
    from synthesis.report.tune.improvement import Improvement
    from synthesis.report.tune.page import tuning_page
    from synthesis.report.tune.summary import tuning_record

    certificate, improvement = tuned.certificate, Improvement.of(tuned)
    tuned.save(folder / "design.toml")
    replays = write_certificate(folder, certificate)
    write_design_mat(folder / "design.mat", tuned.source.spec, tuned.verdict, certificate)
    headways = HeadwayComparison.of(tuned.source.spec) if by_headway else None
    shortest = {"shortest_headways": headways.record()} if headways else {}
    write_json(folder / "metrics.json", tuning_record(tuned, improvement) | shortest)
    origin = provenance(
        line, source, arguments=study_arguments(folder / "design.toml", plugins=plugins)
    ).about(folder / "certificate.json")
    page = tuning_page(tuned, improvement, Evidence.of(certificate), replays, origin, headways)
    write_page(folder / "report.html", page)

    terminal.show_verdict(page.verdict)
    terminal.show_highlights(page.highlights)
    # The cautions repeat what the verdict lists as not covered.
    terminal.show_notices(notice for notice in page.notices if notice.tone != "caution")
    if headways:
        terminal.show_table(headway_table(headways))
    show_replays(replays)
    terminal.say(
        f"{'Design' if tuned.certified else 'Uncertified design'}: {folder / 'design.toml'}"
    )
    terminal.show_report(folder / "report.html")
