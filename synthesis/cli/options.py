"""The arguments that commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_STUDY = "paper"

StudyArgument = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or a preset's name.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change one key of the study, such as platoon.headway=1.0. Repeatable.",
    ),
]
DesignOption = Annotated[
    str | None,
    typer.Option(
        "--design",
        metavar="FILE",
        help="Take the law, gains, spacing policy, observer and own parts from this study.",
    ),
]
LeaderOption = Annotated[
    str | None,
    typer.Option("--leader", metavar="FILE", help="A recorded speed for the leader to follow."),
]
PluginOption = Annotated[
    list[str] | None,
    typer.Option(
        "--plugin",
        metavar="FILE",
        help="A Python file with classes of your own that the study names. Repeatable.",
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="DIR", help="Where to write. By default, a new folder under results/."
    ),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Overwrite an earlier result.")]
