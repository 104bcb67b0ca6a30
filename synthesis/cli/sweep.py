"""`jaxplatoon sweep`."""

import contextlib
import os
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated

import typer

from jaxplatoon.errors import InputError
from synthesis.cli import options, terminal
from synthesis.cli.folder import claim_folder
from synthesis.cli.hosts import CoordinatorOption, Hosts, ProcessesOption, ProcessIdOption
from synthesis.cli.inputs import read_source
from synthesis.report.core.commands import command_line, study_arguments

FILES = ("samples.csv", "metrics.json", "report.html")
CHUNKS = "chunks"

SamplesOption = Annotated[
    int | None,
    typer.Option(
        "--samples",
        metavar="N",
        min=1,
        help="How many runs. By default a grid runs once, and anything random 1,000 times.",
    ),
]
MemoryOption = Annotated[
    str | None,
    typer.Option(
        "--memory", metavar="SIZE", help="The host memory for each process: 2GB, unless on a GPU."
    ),
]
ChunkOption = Annotated[
    int | None,
    typer.Option(
        "--chunk", metavar="N", min=1, help="The most samples to run at once, in place of --memory."
    ),
]
ResumeOption = Annotated[
    bool, typer.Option("--resume", help="Go on with the sweep in --out, keeping what it finished.")
]


def sweep(
    context: typer.Context,
    study: options.StudyArgument = options.DEFAULT_STUDY,
    samples: SamplesOption = None,
    settings: options.SetOption = None,
    design: options.DesignOption = None,
    leader: options.LeaderOption = None,
    memory: MemoryOption = None,
    chunk: ChunkOption = None,
    plugins: options.PluginOption = None,
    out: options.OutOption = None,
    resume: ResumeOption = False,
    force: options.ForceOption = False,
    coordinator: CoordinatorOption = None,
    processes: ProcessesOption = None,
    process_id: ProcessIdOption = None,
) -> None:
    """Run many samples of a study: its [vary] table, and whatever is random in it."""
    from jaxplatoon.study.schema.consistency import require_design

    hosts = Hosts(coordinator, processes, process_id)
    budget = None if memory is None else parse_size(memory)
    if resume and (out is None or force):
        raise InputError("--resume: needs --out to name the sweep's folder, and takes no --force.")
    source = read_source(study, settings, design, leader, plugins, quiet=not hosts.is_first)
    require_design(source.spec)
    hosts.join()

    from synthesis.report.core.exports import write_csv, write_json
    from synthesis.report.core.html import write_page
    from synthesis.report.core.provenance import provenance
    from synthesis.report.sweep.page import distribution_table, sweep_page, sweep_record
    from synthesis.sweeps import run
    from synthesis.sweeps.samples import sample_count

    sample_count(source.spec, samples)
    folder = hosts.folder(lambda: _claim(context, out, force, resume, source.name))
    with _progress(folder) if hosts.is_first else contextlib.nullcontext() as progress:
        result = run.sweep(
            source,
            samples,
            memory=budget,
            chunk=chunk,
            checkpoints=folder / CHUNKS,
            restart=force,
            progress=progress,
        )

    def replay(index: int) -> str:
        return replay_command(
            study, settings or [], design, leader, result.overrides(index), plugins
        )

    if hosts.is_first:
        columns = result.columns()
        write_csv(folder / "samples.csv", list(columns), zip(*columns.values(), strict=True))
        write_json(folder / "metrics.json", sweep_record(result, replay))
        origin = provenance(
            context.obj, source, arguments=study_arguments(study, settings, design, leader, plugins)
        )
        page = sweep_page(result, replay, origin)
        write_page(folder / "report.html", page)
        if samples and len(result) < samples:
            terminal.warn(f"The grid has {len(result):,} points and nothing random. Each ran once.")
        terminal.show_verdict(page.verdict)
        terminal.show_notices(page.notices)
        if result.ok.any():
            terminal.show_table(distribution_table(result, ["min", "median", "max"]))
        terminal.show_report(folder / "report.html")
    if not result.ok.any():
        raise typer.Exit(1)


def parse_size(text: str) -> float:
    """In bytes, from 2GB, 800 MB or 1.5GiB. A bare number is in gigabytes."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([kmgt])(i?)b?)?", text.strip().lower())
    if not match or float(match[1]) == 0:
        raise InputError(f"--memory: write a size such as 2GB or 1500MB, not {text!r}.")
    return float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2] or "g"))


def replay_command(
    study: str,
    settings: list[str],
    design: str | None,
    leader: str | None,
    overrides: Mapping[str, int | float],
    plugins: list[str] | None = None,
) -> str:
    """The `simulate` command of one sample, quoted for a POSIX shell."""
    keys = {setting: setting.partition("=")[0].strip() for setting in settings}
    kept = [x for x in settings if keys[x] not in overrides and not keys[x].startswith("vary.")]
    drawn = [f"{key}={value!r}" for key, value in overrides.items()]
    return command_line("simulate", *study_arguments(study, kept + drawn, design, leader, plugins))


def _claim(context: typer.Context, out: Path | None, force: bool, resume: bool, name: str) -> Path:
    from synthesis.sweeps.checkpoints import MANIFEST

    begun = out is not None and os.path.lexists(out / CHUNKS / MANIFEST)
    if begun and not (resume or force):
        raise InputError(
            f"{out}: already holds a sweep. Pass --resume to go on with it or --force to "
            "overwrite it, or name another folder with --out."
        )
    # Resuming checks that the sweep is the same, so the results that it replaces are its own.
    return claim_folder(context, out, force or begun, FILES, name)


@contextlib.contextmanager
def _progress(folder: Path) -> Iterator[Callable[[int, int], None]]:
    """The bar opens with the first report, so that it starts from what was already done."""
    bar: Callable[[int], None] | None = None
    try:
        with contextlib.ExitStack() as stack:

            def update(done: int, total: int) -> None:
                nonlocal bar
                if bar is None and done:
                    terminal.say(f"Resuming: {done:,} of {total:,} samples are done.", stderr=True)
                bar = bar or stack.enter_context(terminal.progress("Samples", total, done))
                bar(done)

            yield update
    except KeyboardInterrupt:
        where = shlex.quote(str(folder))
        terminal.warn(f"To go on later, repeat the command with --resume --out {where}")
        raise
