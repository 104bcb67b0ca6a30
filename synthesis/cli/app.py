"""The list of commands, and how they end."""

import gc
import shlex
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import jaxplatoon
from synthesis.cli import terminal
from synthesis.cli.assess import assess
from synthesis.cli.attack import attack
from synthesis.cli.calibrate import calibrate
from synthesis.cli.certify import certify
from synthesis.cli.compare import compare
from synthesis.cli.export import export
from synthesis.cli.identify import identify
from synthesis.cli.new import new
from synthesis.cli.reproduce import reproduce
from synthesis.cli.simulate import simulate
from synthesis.cli.sweep import sweep
from synthesis.cli.tradeoff import tradeoff
from synthesis.cli.tune import tune
from synthesis.cli.verify import verify

COMMANDS = (
    identify,
    calibrate,
    tune,
    export,
    simulate,
    certify,
    verify,
    sweep,
    assess,
    attack,
    tradeoff,
    compare,
    reproduce,
    new,
)
BAD_INPUT, INTERRUPTED = 2, 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in COMMANDS:
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"jaxplatoon {jaxplatoon.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate, tune and certify switched vehicle platoons whose links carry false data.

    Exit status: 0 done; 1 not certified, identified, calibrated or reproduced, or diverged;
    2 bad input.
    """


def run(arguments: Sequence[str]) -> int:
    """Runs one command line and returns its exit status. `context.obj` holds the line as text."""
    line = shlex.join(["jaxplatoon", *arguments])
    try:
        typer.main.get_command(app).main(list(arguments), "jaxplatoon", obj=line)
    except jaxplatoon.InputError as error:
        terminal.error(str(error))
        return BAD_INPUT
    except (MemoryError, RuntimeError, ValueError) as error:
        # XLA has no class of error for this.
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
            raise
        terminal.error("The machine ran out of memory. Shorten the run, or use fewer followers.")
        return BAD_INPUT
    except SystemExit as end:
        if end.code == INTERRUPTED:
            terminal.warn("Interrupted. No file was left half written.")
        return int(end.code or 0)
    return 0


def main() -> NoReturn:
    # Imports and tracing make many objects that last, and collecting them often frees nothing.
    gc.set_threshold(10_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
