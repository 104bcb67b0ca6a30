"""What commands print. Nothing is read as markup, so users' names stay text."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxplatoon.wording import printable

if TYPE_CHECKING:
    from rich.console import Console

    from synthesis.report.core.page import Answers, Highlight, Notice, Table, Verdict

_STYLES = {"good": "bold green", "caution": "bold yellow", "bad": "bold red", "plain": ""}


def _console(stderr: bool = False) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _shown(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str, style: str = "", *, stderr: bool = False) -> None:
    # Lines are left unbroken, so that a path or a command can be copied whole.
    _console(stderr).print(_shown(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    say(text, "yellow", stderr=True)


def error(text: str) -> None:
    say(f"Error: {text}", "red", stderr=True)


def show_verdict(verdict: "Verdict") -> None:
    say(verdict.headline, _STYLES[verdict.tone])
    for detail in verdict.details:
        say(detail)
    if verdict.answers:
        _show_answers(verdict.answers)


def _show_answers(answers: "Answers") -> None:
    from rich.text import Text

    say("")
    for question, answer in answers.in_full().items():
        short = (_shown(f"{answer.short}."), _STYLES[answer.tone])
        line = Text.assemble((question, "bold"), " ", short, _shown(f" {answer.reason}".rstrip()))
        _console().print(line, soft_wrap=True)
    if answers.assumptions:
        say("\n  - ".join(["Assuming:", *answers.assumptions]))
    for step in answers.steps:
        say(f"Next: {step.words} {step.command}".rstrip())
    say("")


def show_highlights(highlights: Iterable["Highlight"]) -> None:
    for each in highlights:
        say(f"{each.label}: {each.text} {each.unit}".rstrip())


def show_notices(notices: Iterable["Notice"]) -> None:
    for notice in notices:
        if notice.points:
            say(notice.title, _STYLES[notice.tone].removeprefix("bold "))
            say("\n".join(f"  - {point}" for point in notice.points))


def show_table(table: "Table") -> None:
    """A report's table, laid out for the terminal."""
    import rich.table
    from rich.text import Text

    shown = rich.table.Table(box=None, padding=(0, 0, 0, 2), show_header=any(table.headings))
    for heading, numeric in zip(table.headings, table.numeric_columns(), strict=True):
        shown.add_column(
            Text(_shown(heading)), justify="right" if numeric else "left", overflow="fold"
        )
    for row in table.cells():
        shown.add_row(*(Text(_shown(cell.text), _STYLES[cell.tone]) for cell in row))
    _console().print(shown)


def show_report(path: Path) -> None:
    say(f"Report: {path}")


@contextlib.contextmanager
def progress(description: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """A bar on standard error. It yields `update(done, note="")`."""
    from rich import progress as bars

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        bars.TextColumn("{task.fields[note]}", markup=False),
    )
    with bars.Progress(*columns, console=_console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(_shown(description), total=total, completed=done, note="")

        def update(done: int, note: str = "") -> None:
            bar.update(task, completed=done, note=_shown(note))

        yield update


@contextlib.contextmanager
def stages() -> Iterator[Callable[[str, int, int], None]]:
    """A bar for the present stage. It yields `update(stage, done, total)`; a total of 0 is unknown.

    In a log, where no bar can move, each stage gets a line.
    """
    from rich import progress as bars

    console = _console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn("{task.completed}/{task.total}"),
        bars.TimeElapsedColumn(),
    )
    bar = bars.Progress(*columns, console=console, refresh_per_second=4, transient=True)

    def update(stage: str, done: int, total: int) -> None:
        if [task.description for task in bar.tasks] != [_shown(stage)]:
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(_shown(stage), total=total or None)
            if not console.is_interactive:
                say(stage, stderr=True)
        bar.update(bar.task_ids[0], completed=done, total=total or None)

    with bar if console.is_interactive else contextlib.nullcontext():
        yield update
