"""The files that a study names. Their samples move into the study, which then stands alone."""

from pathlib import Path

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import READING_KEYS, Document
from jaxplatoon.study.schema.scenario import AttackSpec, LeaderSpec, RecordedAttackSpec, TraceSpec
from jaxplatoon.study.schema.tables import StudySpec


def anchor_files(document: Document, folder: Path) -> Document:
    """Makes each `file` relative to the study that names it, before studies are merged."""
    tune = document.get("tune")
    groups = [[document.get("leader")], document.get("attacks")]
    groups.append(tune.get("leaders") if isinstance(tune, dict) else None)
    for group in groups:
        for table in group if isinstance(group, list) else []:
            if isinstance(table, dict) and isinstance(table.get("file"), str) and table["file"]:
                table["file"] = str(folder / table["file"])
    return document


def inline_recordings(spec: StudySpec) -> tuple[StudySpec, list[str]]:
    """The study with every file read, and what was understood of each."""
    notes: list[str] = []

    def inline_leader(key: str, leader: LeaderSpec) -> LeaderSpec:
        if leader.kind != "trace" or (path := _file_of(key, leader)) is None:
            return leader
        from jaxplatoon.traces import read_speed_trace  # NumPy loads only for a file

        trace = read_speed_trace(path, key=key, **leader.model_dump(include=set(READING_KEYS)))
        notes.extend(trace.notes)
        return TraceSpec(kind="trace", time=trace.time, speed=trace.speed)

    def inline_attack(key: str, attack: AttackSpec) -> AttackSpec:
        if attack.kind != "recorded" or (path := _file_of(key, attack)) is None:
            return attack
        from jaxplatoon.traces import read_recording

        recording = read_recording(path, time_unit=attack.time_unit, key=key)
        notes.extend(recording.notes)
        samples = {"time": recording.time, "columns": recording.columns}
        return attack.model_copy(update={"file": None, "time_unit": None, **samples})

    leader = inline_leader("leader", spec.leader)
    attacks = [inline_attack(f"attacks.{n}", each) for n, each in enumerate(spec.attacks, 1)]
    leaders = spec.tune.leaders and [
        inline_leader(f"tune.leaders.{n}", each) for n, each in enumerate(spec.tune.leaders, 1)
    ]
    tune = spec.tune.model_copy(update={"leaders": leaders})
    return spec.model_copy(update={"leader": leader, "attacks": attacks, "tune": tune}), notes


def _file_of(key: str, table: TraceSpec | RecordedAttackSpec) -> Path | None:
    """Refuses keys that would otherwise be ignored without a word."""
    if table.file is None:
        for name in READING_KEYS:
            if getattr(table, name, None) is not None:
                raise InputError(
                    f"{key}.{name}: says how to read a file, but there is no {key}.file. "
                    "Name the file, or remove the key."
                )
        return None
    if not table.file.strip():
        raise InputError(f"{key}.file: is empty. Name the recording.")
    for name in ("time", "speed", "columns"):
        if getattr(table, name, None):
            raise InputError(f"{key}.file takes the place of {key}.{name}. Keep one.")
    return Path(table.file)
