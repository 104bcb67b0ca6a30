"""The files that a study names. Their samples move into the study, which then stands alone."""

from pathlib import Path
from typing import Any

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import READING_KEYS, Document
from jaxplatoon.study.schema.plant import RoadSpec
from jaxplatoon.study.schema.scenario import AttackSpec, LeaderSpec, RecordedAttackSpec, TraceSpec
from jaxplatoon.study.schema.tables import StudySpec


def anchor_files(document: Document, folder: Path) -> Document:
    """Makes each `file` and `dbc` relative to its own study, before studies are merged."""
    tune = document.get("tune")
    groups = [[document.get("leader")], document.get("attacks")]
    groups.append(tune.get("leaders") if isinstance(tune, dict) else None)
    for group in groups:
        for table in group if isinstance(group, list) else []:
            for name in {"file", "dbc"} & set(table if isinstance(table, dict) else ()):
                table[name] = _anchored(table[name], folder)
    return document


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(entry, folder) for entry in value]
    return str(folder / value) if isinstance(value, str) and value else value


def inline_recordings(spec: StudySpec) -> tuple[StudySpec, list[str]]:
    """The study with every file read, and what was understood of each."""
    notes: list[str] = []
    road = spec.road

    def inline_leader(key: str, leader: LeaderSpec) -> LeaderSpec:
        nonlocal road
        if leader.kind != "trace" or (path := _file_of(key, leader)) is None:
            return leader
        from jaxplatoon.traces import read_speed_trace  # NumPy loads only for a file

        settings = leader.model_dump(include=set(READING_KEYS))
        hindrance = _why_no_grade(spec, key, leader)
        trace = read_speed_trace(path, key=key, with_grade=not hindrance, **settings)
        notes.extend(trace.notes)
        if trace.road is not None:
            road = _road_along(trace.road.position, trace.road.grade)
        elif trace.unused_grade:
            notes.append(f"{path.name} holds a grade, in {trace.unused_grade}, {hindrance}")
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
    inlined = {"leader": leader, "attacks": attacks, "tune": tune, "road": road}
    return spec.model_copy(update=inlined), notes


def _why_no_grade(spec: StudySpec, key: str, leader: TraceSpec) -> str:
    """Empty if the recording's grade is to be the road's. Otherwise it ends a note."""
    if key != "leader":
        return "which is not used: only the recording under [leader] can give the road."
    if spec.road and spec.road.model_fields_set & {"grade", "position"}:
        return "which is not used, since the study gives road.grade. Remove that to use the file's."
    if spec.has_road_load or leader.grade_column is not None or leader.grade_unit is not None:
        return ""
    return (
        "which is not used. To drive on it, name it with --set leader.grade_column=NAME, "
        "or give the study a [road] table."
    )


def _road_along(position: list[float], grade: list[float]) -> RoadSpec:
    """A leader that never moves a metre shows one grade only."""
    return RoadSpec(position=position, grade=grade) if grade[1:] else RoadSpec(grade=grade[0])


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
