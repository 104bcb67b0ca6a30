"""The files and the commands that replay an assessment's runs."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from jaxplatoon.files import write_text
from jaxplatoon.study.io.reader import Source, as_document
from jaxplatoon.study.io.writer import inline_text, study_text
from synthesis.attacks.trials import Trial
from synthesis.report.core.commands import command_line, study_arguments


@dataclasses.dataclass(frozen=True)
class Replays:
    """Each defence's study is a file in `folder`, and a run is that file with two settings."""

    defences: Sequence[Source]
    folder: Path = Path()
    plugins: Sequence[str] = ()

    @property
    def files(self) -> list[str]:
        words = (re.sub(r"\W+", "-", each.name)[:40].strip("-") for each in self.defences)
        return [f"defence-{number}-{word}.toml" for number, word in enumerate(words, 1)]

    def write(self) -> None:
        for name, source in zip(self.files, self.defences, strict=True):
            heading = f"{source.name}, cruising with no attack, as `jaxplatoon assess` ran it."
            write_text(self.folder / name, study_text(as_document(source.spec), heading))

    def command(self, defence: int, trial: Trial) -> str:
        settings = trial.settings(self.defences[defence].spec)
        changes = [f"{key}={inline_text(value)}" for key, value in settings.items()]
        return command_line("simulate", *self._arguments(defence, changes))

    def certify_command(self, defence: int) -> str:
        return command_line("certify", *self._arguments(defence))

    def _arguments(self, defence: int, changes: Sequence[str] = ()) -> list[str]:
        return study_arguments(self.folder / self.files[defence], changes, plugins=self.plugins)
