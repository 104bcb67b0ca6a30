"""What a reader needs to make a result again."""

import dataclasses
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

import jaxplatoon
from jaxplatoon.files import sha256_of
from jaxplatoon.study.io.reader import Source, as_document
from jaxplatoon.study.io.writer import study_text
from synthesis.report.core.commands import command_line

LIBRARIES = (
    "jax",
    "jaxlib",
    "diffrax",
    "equinox",
    "optax",
    "cvxpy",
    "clarabel",
    "numpy",
    "scipy",
    "matplotlib",
)


@dataclasses.dataclass(frozen=True)
class StudyRecord:
    """`text` is a whole study, with its recordings inside it."""

    name: str
    seed: int
    text: str
    notes: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Provenance:
    """`arguments` are those of `command` that name the study and change it.

    `digests` ties the report to the files that it is about, by their names.
    """

    command: str
    studies: Sequence[StudyRecord]
    versions: dict[str, str]
    arguments: Sequence[str]
    digests: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def about(self, path: Path) -> "Provenance":
        return dataclasses.replace(self, digests={**self.digests, path.name: sha256_of(path)})

    def on_study(self, verb: str, *options: str) -> str:
        """Another command on the same study."""
        return command_line(verb, *self.arguments, *options)


def provenance(command: str, *sources: Source, arguments: Sequence[str] = ("STUDY",)) -> Provenance:
    studies = [
        StudyRecord(each.name, each.spec.run.seed, study_text(as_document(each.spec)), each.notes)
        for each in sources
    ]
    return Provenance(command, studies, versions(), arguments)


def versions() -> dict[str, str]:
    ours = {"jaxplatoon": jaxplatoon.__version__, "Python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in LIBRARIES}
