"""What a reader needs to make a result again."""

import dataclasses
import platform
from collections.abc import Sequence
from importlib import metadata

import jaxplatoon
from jaxplatoon.study.io.reader import Source, as_document
from jaxplatoon.study.io.writer import study_text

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
    command: str
    studies: Sequence[StudyRecord]
    versions: dict[str, str]


def provenance(command: str, *sources: Source) -> Provenance:
    studies = [
        StudyRecord(each.name, each.spec.run.seed, study_text(as_document(each.spec)), each.notes)
        for each in sources
    ]
    return Provenance(command, studies, versions())


def versions() -> dict[str, str]:
    ours = {"jaxplatoon": jaxplatoon.__version__, "Python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in LIBRARIES}
